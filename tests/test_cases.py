"""Each awkward input gives its answer: alone, as one member of a batch, and inside a larger problem."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxipm import Status, solve_qp
from tests import checkers, generators
from tests.cases import CASES
from tests.solving import assert_close, call, cast, solve

pytestmark = pytest.mark.also_sparse

ROOM = 3  # No case has more variables, equalities or inequalities than this.
N, P, M = generators.N + ROOM, generators.P + ROOM, generators.M + ROOM
# Every shape costs the pure-JAX path a compilation, so there only these run unpadded: one for each absent block.
ALONE_ON_XLA = ("no constraints", "equalities only", "bounds only", "infinite row", "rows in unlike units")


@functools.cache
def _with_jacobian(backend):
    def run(data):
        def x_and_solution(c):
            solution = call(solve_qp, data | {"c": c}, backend)
            return solution.x.reshape(-1, c.shape[-1]).sum(axis=0), solution

        jacobian, solution = jax.jacrev(x_and_solution, has_aux=True)(data["c"])
        return solution, jax.numpy.moveaxis(jacobian, 0, -2)

    return jax.jit(run)


def _all_blocks(name):
    data = cast(CASES[name]["data"], float)
    n = len(data["c"])
    empty = dict(A=np.zeros((0, n)), b=np.zeros(0), G=np.zeros((0, n)), h=np.zeros(0))
    return empty | dict(lb=np.full(n, -np.inf), ub=np.full(n, np.inf)) | data


def _side_by_side(first, second):
    return {k: block_diag(v, second[k]) if v.ndim == 2 else np.concatenate([v, second[k]]) for k, v in first.items()}


def _room_left(case):
    return N - len(case["c"]), M - len(case["h"]), P - len(case["b"])


def _padded(name):
    """The case with free variables that end at zero, and with rows that say nothing."""
    case = _all_blocks(name)
    n, m, p = _room_left(case)
    padding = dict(Q=np.abs(case["Q"]).max() * np.eye(n), c=np.zeros(n), A=np.zeros((p, n)), b=np.zeros(p))
    padding |= dict(G=np.zeros((m, n)), h=np.full(m, np.inf), lb=np.full(n, -np.inf), ub=np.full(n, np.inf))
    padding["Q"] = padding["Q"] if case["Q"].any() else np.eye(n)
    return _side_by_side(case, padding), np.zeros(n)


def _embedded(name):
    """The case beside a random problem, whose inactive rows involve the case's variables too."""
    case, seed = _all_blocks(name), list(CASES).index(name)
    other = generators.planted(seed, 1, *_room_left(case))
    data = _side_by_side(case, generators.member(other.data, 0))
    if "x" in CASES[name]:
        n, m = len(case["c"]), len(case["h"])
        data["G"][m:, :n] = np.random.default_rng(seed).normal(size=(M - m, n)) * (other.z[0] == 0)[:, None]
        data["h"][m:] += data["G"][m:, :n] @ CASES[name]["x"]
    return data, other.x[0]


MEMBERS = {(form.__name__[1:], name): form(name) for form in (_padded, _embedded) for name in CASES}
BATCH = {name: np.stack([data[name] for data, _ in MEMBERS.values()]) for name in _all_blocks("no constraints")}


@functools.cache
def _batch_results(backend):
    return jax.device_get(_with_jacobian(backend)(BATCH))


def _expected_status(name):
    return Status[CASES[name].get("status", "SOLVED")]


def _check(name, data, solution, jacobian):
    case, status = CASES[name], _expected_status(name)
    assert Status(int(solution.status)) == status
    assert np.isfinite(jacobian).all()
    if status == Status.SOLVED:
        n = len(case["x"])
        np.testing.assert_allclose(solution.x[:n], case["x"], rtol=0, atol=1e-6)
        if "dx_dc" in case:
            scale = np.abs(case["dx_dc"]).max() or 1.0
            np.testing.assert_allclose(jacobian[:n, :n], case["dx_dc"], rtol=0, atol=1e-6 * scale)
    else:
        assert not jacobian.any()
    if status == Status.PRIMAL_INFEASIBLE:
        checkers.assert_farkas(data, solution)
    if status == Status.DUAL_INFEASIBLE:
        checkers.assert_ray(data, solution)


@pytest.mark.parametrize(
    ("backend", "name"),
    [("xla", name) for name in ALONE_ON_XLA] + [(backend, name) for backend in ("native", "sparse") for name in CASES],
    indirect=["backend"],
)
@pytest.mark.slow_in_pure_jax
def test_alone(backend, name):
    data = {key: np.asarray(value) for key, value in CASES[name]["data"].items()}
    data["c"] = data["c"].astype(float)  # To differentiate in; the rest stays as given, integers included.
    _check(name, data, *jax.device_get(_with_jacobian(backend)(data)))


@pytest.mark.parametrize(("form", "name"), MEMBERS)
def test_in_a_batch(backend, form, name):
    index, (data, rest_of_x) = list(MEMBERS).index((form, name)), MEMBERS[form, name]
    solution, jacobian = jax.tree.map(lambda array: array[index], _batch_results(backend))
    _check(name, data, solution, jacobian)
    if solution.solved:
        assert_close(solution.x[-len(rest_of_x) :], rest_of_x, 1e-6)


def test_the_gradient_at_a_kink_lies_between_its_two_sides(backend):
    jacobian = _batch_results(backend)[1][list(MEMBERS).index(("padded", "active with a zero multiplier"))]
    assert -1 - 1e-6 <= jacobian[0, 0] <= 1e-6
    assert_close(jacobian[:2, 1], np.array([0.0, -1.0]), 1e-6)


def test_float32_gives_the_same_statuses_in_a_batch(backend):
    statuses = solve(cast(BATCH, np.float32), backend).status
    found = {key: Status(int(status)) for key, status in zip(MEMBERS, statuses, strict=True)}
    assert found == {(form, name): _expected_status(name) for form, name in MEMBERS}


@pytest.mark.parametrize("name", CASES)
def test_float32_gives_the_same_status_alone(kernel, name):
    solution = solve(cast(CASES[name]["data"], np.float32), "native")
    assert Status(int(solution.status)) == _expected_status(name)
