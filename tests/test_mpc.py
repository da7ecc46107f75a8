"""`solve_mpc`, against closed forms, SciPy's SLSQP on single shooting, and finite differences."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.control import plan
from benchmarks.plants import PLANTS
from jaxipm import SolveError, SolveWarning, Status, solve_mpc
from tests.solving import assert_close, assert_status, central_difference, random_like

pytestmark = pytest.mark.usefixtures("kernel")

HORIZON, COUNT = 8, 12
OUTPUTS = ("states", "inputs", "objective", "violation")


def step(x, u, t, args, xp=jnp):
    """A unicycle in a wind that turns."""
    return x + 0.4 * xp.stack([u[0] * xp.cos(x[2]), u[0] * xp.sin(x[2]) + args["wind"] * xp.cos(t), u[1]])


def cost(x, u, t, args):
    return ((x[:2] - args["goal"]) ** 2).sum() + 0.3 * (u**2).sum()


def outside_disc(x, u, t, args):
    return args["radius"] ** 2 - ((x[:2] - np.array([1.0, 0.4])) ** 2).sum(keepdims=True)


def unicycles(penalty=np.inf, quadratic_penalty=0.0):
    rng = np.random.default_rng(0)
    shared = dict(wind=0.05, goal=[2.5, 0.3], radius=0.5, u_min=[-1, -0.8], u_max=[1.2, 0.8], x_min=[-9, -0.3, -9])
    shared |= dict(penalty=penalty, quadratic_penalty=quadratic_penalty)
    data = {name: np.array([value] * COUNT, float) for name, value in shared.items()}
    return data | {"x0": rng.uniform(-0.15, 0.15, (COUNT, 3))}


def drive(data, **options):
    limits = {name: data[name] for name in ("u_min", "u_max", "x_min", "penalty", "quadratic_penalty")}
    return solve_mpc(
        step,
        cost,
        data["x0"],
        np.zeros((HORIZON, 2), data["x0"].dtype),
        terminal_cost=lambda x, _: 3 * jnp.sum((x[:2] - data["goal"]) ** 2),  # It is closed over.
        constraints=outside_disc,
        args=data,
        **limits,
        **options,
    )


def outputs(found):
    return {name: getattr(found, name) for name in OUTPUTS}


@jax.jit
@jax.vmap
def plan_and_pull_back(data, cotangent):
    _, pull_back, found = jax.vjp(lambda data: (outputs(found := drive(data)), found), data, has_aux=True)
    return found, pull_back(cotangent)[0]


SHAPES = dict(states=(HORIZON + 1, 3), inputs=(HORIZON, 2), objective=(), violation=())
COTANGENT = random_like({name: np.zeros((COUNT, *shape)) for name, shape in SHAPES.items()})


def planned(data):
    return jax.device_get(plan_and_pull_back(data, COTANGENT))


def by_slsqp(data, inputs):
    """The objective of the local minimum that it finds from `inputs`. The slacks follow them among its variables."""
    soft = np.isfinite(data["penalty"])

    def roll(variables):
        u, states = variables[: inputs.size].reshape(inputs.shape), [data["x0"]]
        for t in range(HORIZON):
            states.append(step(states[-1], u[t], t, data, np))
        rows = [outside_disc(x, None, None, data) for x in states[:-1]] + [
            data["x_min"][1:2] - x[1] for x in states[1:]
        ]
        return u, states, np.concatenate(rows), variables[inputs.size :] if soft else 0

    def objective(variables):
        u, states, _, v = roll(variables)
        charge = data["penalty"] * v.sum() + data["quadratic_penalty"] * v @ v / 2 if soft else 0
        stages = sum(cost(states[t], u[t], t, data) for t in range(HORIZON))
        return stages + 3 * np.sum((states[-1][:2] - data["goal"]) ** 2) + charge

    start = np.r_[inputs.ravel(), np.zeros(2 * HORIZON * soft)]
    bounds = [*zip(data["u_min"], data["u_max"], strict=True)] * HORIZON + [(0, None)] * (len(start) - inputs.size)
    rows = {"type": "ineq", "fun": lambda variables: np.subtract(*roll(variables)[:1:-1])}
    return minimize(objective, start, method="SLSQP", bounds=bounds, constraints=rows, tol=1e-12).fun


PRICES = {"hard": (np.inf, 0.0), "linear": (1.5, 0.0), "quadratic": (0.0, 20.0), "both": (1.0, 5.0)}


@pytest.mark.parametrize("prices", PRICES)
def test_a_plan_is_a_local_minimum(prices):
    data = unicycles(*PRICES[prices])
    found, _ = planned(data)
    assert_status(found, Status.SOLVED)
    assert found.iterations.max() < 25 and (found.violation.max() > 1e-3) == (prices != "hard")
    following = jax.vmap(jax.vmap(step, (0, 0, 0, None)), (0, 0, None, 0))
    assert_close(found.states[:, 1:], following(found.states[:, :-1], found.inputs, np.arange(HORIZON), data), 1e-7)
    for i in range(3):
        near = found.inputs[i] + 0.02 * np.random.default_rng(i).normal(size=(HORIZON, 2))
        assert_close(found.objective[i], by_slsqp({name: value[i] for name, value in data.items()}, near), 1e-6)


@pytest.mark.parametrize("prices", [*PRICES, "free"])
def test_gradients_match_finite_differences(prices):
    data = unicycles(*PRICES.get(prices, (0.0, 0.0)))
    gradient = planned(data)[1]
    for name, value in data.items():
        # A penalty of zero can only rise, so its difference is taken about a tiny one.
        about = data | {name: np.maximum(value, 2e-6)} if "penalty" in name else data
        direction = random_like({name: value}) if "penalty" not in name else {name: np.ones(COUNT)}
        slopes = central_difference(lambda data: outputs(planned(data)[0]), about, direction)
        expected = sum((COTANGENT[k] * slopes[k]).reshape(COUNT, -1).sum(axis=1) for k in OUTPUTS)
        assert_close((gradient[name] * direction[name]).reshape(COUNT, -1).sum(axis=1), expected, 1e-4)


def test_a_failed_member_has_its_own_status_and_inputs_within_their_limits():
    data, (good, slopes) = unicycles(), planned(unicycles())
    data["x0"][0, 0], data["wind"][1], data["x_min"][2, 0], data["penalty"][3] = np.nan, np.nan, np.nan, -1
    data["x_min"][4, 0], data["u_min"][5, 0], data["u_min"][:5, 0] = 5, 2, 0.1
    found, gradient = planned(data)
    assert_status(found, [Status.INVALID_DATA] * 4 + [Status.STALLED, Status.PRIMAL_INFEASIBLE] + [Status.SOLVED] * 6)
    assert np.all((data["u_min"][:5, None] <= found.inputs[:5]) & (found.inputs[:5] <= data["u_max"][:5, None]))
    assert found.violation[4] > 4 and not any(part[:6].any() for part in gradient.values())
    np.testing.assert_array_equal(found.inputs[6:], good.inputs[6:])
    np.testing.assert_array_equal(gradient["wind"][6:], slopes["wind"][6:])


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    data = {name: value[0] for name, value in unicycles(*PRICES["both"]).items()}
    slope = jax.jit(jax.jacfwd(lambda radius: drive(data | {"radius": radius}).inputs))
    bend = jax.jit(jax.jacrev(slope))(0.5)
    assert np.abs(bend).max() > 0.1
    assert_close(bend, (slope(0.5 + 1e-5) - slope(0.5 - 1e-5)) / 2e-5, 1e-4)
    assert_close((COTANGENT["inputs"][0] * slope(0.5)).sum(), pulled_back_inputs(data), 1e-7)


def pulled_back_inputs(data):
    weights = {name: value * (name == "inputs") for name, value in COTANGENT.items()}
    return plan_and_pull_back(unicycles(*PRICES["both"]), weights)[1]["radius"][0]


@pytest.mark.slow
def test_pure_jax_gives_the_same_plan_and_gradient():
    data = {name: value[0] for name, value in unicycles(*PRICES["both"]).items()}

    def loss(radius):
        return (COTANGENT["inputs"][0] * (found := drive(data | {"radius": radius}, backend="xla")).inputs).sum(), found

    slope, found = jax.jit(jax.grad(loss, has_aux=True))(0.5)
    assert_close(found.inputs, planned(unicycles(*PRICES["both"]))[0].inputs[0], 1e-7)
    assert_close(slope, pulled_back_inputs(data), 1e-6)


def test_linear_dynamics_and_a_quadratic_cost_take_one_qp():
    F, B = np.array([[1.1, 0.2], [0, 1]]), np.array([[0.0], [0.2]])
    x0 = np.array([[1, 0], [0, 0], [1e-7, 0], [-1.2, 0.3]])
    problem = (lambda x, u, t, _: F @ x + B @ u), (lambda x, u, t, _: x @ x + u @ u), x0, np.full((20, 1), 0.1)
    found = solve_mpc(*problem, u_min=-3, u_max=3, x_min=[None, -0.9], x_max=[None, 0.9])
    assert_status(found, Status.SOLVED)
    assert (found.iterations == 1).all() and np.isclose(np.abs(found.states[..., 1]).max(), 0.9)
    P = np.zeros((2, 2))
    for _ in range(20):
        gain = np.linalg.solve(np.eye(1) + B.T @ P @ B, B.T @ P @ F)
        P = np.eye(2) + F.T @ P @ (F - B @ gain)
    assert_close(found.inputs[1:3, 0] * 1e7, -x0[1:3] @ gain.T * 1e7, 1e-6)
    assert pickle.loads(pickle.dumps(found)).shifted().states.shape == (4, 21, 2)


def test_a_maximum_is_not_a_solution_and_a_concave_cost_may_have_one():
    def solve(bend, **options):
        def cost(x, u, t, _):
            return jnp.sum(bend * u**2 + u**4) + 0 * x[0]

        return solve_mpc(lambda x, u, t, _: x + u, cost, np.zeros(1), np.zeros((3, 1)), u_min=-2, u_max=2, **options)

    found = jax.vmap(solve)(np.array([-2.0, -100, 1]))
    assert_status(found, Status.SOLVED)
    assert_close(np.abs(found.inputs[..., 0]), np.repeat([[1.0], [2], [0]], 3, axis=1), 1e-7)


@pytest.mark.slow
def test_a_failure_warns_or_raises():
    solve = functools.partial(
        solve_mpc, lambda x, u, t, _: x + u, lambda x, u, t, _: u[0], np.zeros(1), np.zeros((3, 1))
    )
    with pytest.warns(SolveWarning):
        assert not solve().solved  # It is unbounded.
    with pytest.raises(SolveError):
        solve(throw=True)


def in_float32(plant):
    """With arrays of its own: JAX remembers a NumPy constant's type from the mode in which it first saw it."""
    return type(plant)(plant.rates, *map(np.float32, plant[1:]))


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_the_plants_in_float32(name):
    plant = PLANTS[name]
    starts = plant.starts(np.random.default_rng(1), 16)

    def first_input(physical, starts, plant=plant):
        return (found := plan(plant, starts, physical, plant.weights)).inputs[:, 5].sum(axis=1), found

    slopes = jax.jacfwd(first_input, has_aux=True)
    expected, exact = slopes(plant.physical, starts)
    with jax.enable_x64(False):
        single = in_float32(plant)
        slope, found = jax.device_get(slopes(single.physical, np.float32(starts), single))
    assert exact.solved.all() and found.solved.all() and found.inputs.dtype == np.float32
    assert_close(found.objective, exact.objective, 1e-5)
    assert_close(slope, expected, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_a_plan_and_its_gradient_are_the_same_in_any_units(name):
    plant, rng = PLANTS[name], np.random.default_rng(1)
    starts, states = plant.starts(rng, 16), len(plant.start)
    starts[:3] = np.outer([0, 1e-7, 0.1], np.eye(states)[1])  # At rest, in whole or in part.

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def slope(starts, per_x, per_u, per_cost):
        found = solve_mpc(
            lambda x, u, t, _: plant.step(x / per_x, u / per_u, plant.physical, jnp) * per_x,
            lambda x, u, t, _: per_cost * plant.weights @ (jnp.r_[x / per_x, u / per_u] - plant.target) ** 2 / 2,
            starts * per_x[None],
            jnp.tile(plant.target[states:] * per_u, (30, 1)),
            terminal_cost=lambda x, _: per_cost * plant.weights[:states] @ (x / per_x) ** 2 / 2,
            **dict(u_min=plant.u_min * per_u, u_max=plant.u_max * per_u, penalty=100 * per_cost / per_x),
            **dict(x_min=-plant.x_max * per_x, x_max=plant.x_max * per_x),
        )
        return found.inputs[:, 5, 0].sum() / per_u[0], (found.solved, found.objective / per_cost)

    expected, (solved, objective) = slope(starts, np.ones(states), np.ones(len(plant.u_min)), 1.0)
    assert solved.all()
    for _ in range(12):
        per_x, per_u = (10 ** rng.uniform(-8, 8, size) for size in (states, len(plant.u_min)))
        found, (solved, changed) = slope(starts, per_x, per_u, float(10 ** rng.uniform(-6, 6)))
        assert solved.all()
        assert_close(changed, objective, 1e-6)
        assert_close(found, expected, 1e-4)


@pytest.mark.slow
def test_one_step_from_a_shifted_plan_keeps_the_pole_up():
    plant = in_float32(PLANTS["cart_pole"])
    solve = functools.partial(plan, plant, physical=plant.physical, weights=plant.weights)

    def advance(state, _):
        x, earlier = state
        found = solve(x, warm_start=earlier.shifted(), max_iter=1)
        return (plant.step(x, found.inputs[0], 1.1 * plant.physical, jnp), found), (x[1], found.iterations)

    def closed_loop(x0):
        return jax.lax.scan(advance, (x0, solve(x0)), length=120)[1]

    with jax.enable_x64(False):
        angles, iterations = jax.jit(jax.vmap(closed_loop))(np.float32(plant.starts(np.random.default_rng(0), 8)))
    assert np.abs(angles[:, -30:]).max() < 0.05 and iterations.max() == 1


@pytest.mark.slow
@pytest.mark.parametrize("working_dtype", [None, np.float32])
def test_functions_get_the_type_of_the_data(working_dtype):
    def dynamics(x, u, t, _):
        return jax.lax.scan(lambda y, _: (y + 0.1 * (u - jnp.sin(y)), None), x.astype(jnp.float32), length=2)[0]

    start = np.float32([1]), np.zeros((5, 1), np.float32)
    found = solve_mpc(dynamics, lambda x, u, t, _: x @ x + u @ u, *start, working_dtype=working_dtype)
    assert found.solved and np.all(np.diff(found.states[:, 0]) < 0)


def test_the_traced_program_does_not_grow_with_the_horizon():
    plant = PLANTS["cart_pole"]
    programs = (jax.make_jaxpr(functools.partial(plan, plant, horizon=n))(plant.start, *plant[1:3]) for n in (50, 500))
    short, long = (str(program).count(" = ") for program in programs)
    assert long <= 1.02 * short


@pytest.mark.parametrize(
    "name, value",
    [
        ("dynamics", lambda x, u, t, args: x[:1]),
        ("dynamics", None),
        ("cost", lambda x, u, t, args: x),
        ("terminal_cost", lambda x, args: x),
        ("constraints", lambda x, u, t, args: x > 0),
        ("x0", 1.0),
        ("inputs", np.zeros(4)),
        ("u_max", np.zeros(2)),
        ("x_min", np.zeros((5, 2))),
        ("penalty", -1.0),
        ("quadratic_penalty", np.ones(3)),
        ("warm_start", np.zeros((4, 1))),
        ("smoothing", 0.1),
        ("max_iter", 0),
    ],
)
def test_a_mistake_names_the_function_or_argument(name, value):
    given = dict(
        dynamics=lambda x, u, t, _: x + u, cost=lambda x, u, t, _: x @ x, x0=np.ones(2), inputs=np.zeros((4, 1))
    )
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        solve_mpc(**given | {name: value})


@pytest.mark.slow
def test_a_saddle_beside_an_active_row_is_left_in_float32():
    """The cost pushes the state against its limit, and falls slowly as the inputs part."""

    def cost(x, u, t, _):
        return -u.sum() - 1e-3 * (u[0] - u[1]) ** 2 + (u[0] - u[1]) ** 4

    start = np.float32([0]), np.full((1, 2), 0.5, np.float32)
    found = solve_mpc(lambda x, u, t, _: x + u.sum(), cost, *start, x_max=1)
    assert found.solved
    assert_close(np.abs(np.diff(found.inputs[0])), [np.sqrt(5e-4)], 2e-3)
