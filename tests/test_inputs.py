"""What the entry points accept, and the errors for what they do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxipm import PredictorCorrector, Solution, Status, solve_lp, solve_qp
from tests import generators
from tests.generators import COUNT, M, N, P
from tests.solving import assert_close, assert_status, cast, outputs, solve, solve_and_pull_back

ONE = generators.member(generators.planted().data, 0)
LISTS = dict(Q=[[1, 0], [0, 1]], c=[-2, -1], G=[[1, 1]], h=[1])  # Project (2, 1) onto a half-plane.
ANSWER = np.array([1.0, 0.0])


def _shapes(function=solve_qp, **arguments):
    """Trace the call without compiling it."""
    return jax.eval_shape(lambda: function(**arguments))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Q", np.ones((N, N + 1))),
        ("Q", np.eye(N + 1)),
        ("Q", np.ones(N)),
        ("Q", np.eye(N, dtype=complex)),
        ("working_dtype", np.float16),
        ("working_dtype", "double precision"),
        ("c", 1.0),
        ("c", None),
        ("c", "text"),
        ("A", np.ones((P, N + 1))),
        ("A", np.ones(N)),
        ("A", None),
        ("b", np.ones(P + 1)),
        ("b", None),
        ("G", np.ones((M, N - 1))),
        ("G", [[1.0, 2.0], [3.0]]),
        ("G", None),
        ("h", np.ones(M + 1)),
        ("h", None),
        ("lb", np.ones(N + 1)),
        ("ub", np.ones(N - 1)),
        ("method", "mehrotra"),
        ("method", PredictorCorrector),
        ("tol", 0.0),
        ("tol", -1e-8),
        ("tol", np.nan),
        ("tol", "tight"),
        ("max_iter", -1),
        ("max_iter", 2.5),
        ("fixed_iter", "yes"),
        ("smoothing", -1.0),
        ("grad_smoothing", -1.0),
        ("warm_start", np.zeros(N + 1)),
        ("backend", "gpu"),
        ("throw", "never"),
        ("history", "all"),
        ("tolerance", 1e-6),
    ],
)
def test_a_mistake_names_the_argument(name, value):
    with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
        _shapes(**ONE | {name: value})


def test_a_wrong_shape_says_what_was_expected():
    with pytest.raises(ValueError, match=rf"(?s)(?=.*\b{M}\b)(?=.*\b{M + 3}\b)"):
        _shapes(**ONE | {"h": np.ones(M + 3)})


def test_batch_axes_that_do_not_broadcast_are_named():
    with pytest.raises(ValueError, match=r"(?s)(?=.*\bc\b)(?=.*\bh\b)"):
        _shapes(**ONE | {"c": np.ones((3, N)), "h": np.ones((4, M))})


def test_solve_lp_checks_its_arguments_too():
    with pytest.raises(ValueError, match=r"\bG\b"):
        _shapes(solve_lp, c=np.ones(3), G=np.ones((2, 4)), h=np.ones(2))


def test_a_warm_start_of_another_size_is_refused():
    start = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), _shapes(**LISTS))
    with pytest.raises(ValueError, match="warm_start"):
        _shapes(**ONE, warm_start=start)


@pytest.mark.parametrize(
    "matrix", [list, np.array, jnp.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array], ids=lambda f: f.__name__
)
def test_lists_integers_and_sparse_matrices(fast_backend, matrix):
    solution = solve_qp(**LISTS | {"Q": matrix(LISTS["Q"]), "G": matrix(LISTS["G"])}, backend=fast_backend)
    assert solution.x.dtype == np.float64
    assert_close(solution.x, ANSWER, 1e-9)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32])
def test_half_and_single_precision_give_float32(fast_backend, dtype):
    solution = solve_qp(**cast(LISTS, dtype), backend=fast_backend)
    assert {value.dtype for value in outputs(solution).values()} == {np.dtype(np.float32)}
    assert_close(solution.x, ANSWER, 1e-5)


def test_python_scalars_and_integers_do_not_widen_float32():
    assert _shapes(**cast(LISTS, np.float32) | {"G": np.array(LISTS["G"])}, lb=0.0, ub=np.inf).x.dtype == np.float32


def test_mixed_precision_works_in_the_wider_type():
    assert _shapes(**cast(LISTS, np.float32) | {"h": np.ones(1)}).x.dtype == np.float64


def test_without_x64_the_default_is_float32_and_stays_so(backend):
    with jax.enable_x64(False):
        solution = solve_qp(**LISTS, backend=backend)
        assert not jax.config.jax_enable_x64
    assert solution.x.dtype == np.float32
    assert_close(solution.x, ANSWER, 1e-5)


def test_scalar_bounds_apply_to_every_variable(fast_backend):
    data = dict(Q=np.eye(4), c=np.array([-3.0, -2.0, -0.5, 4.0]), lb=np.array(0.0), ub=np.array(1.0))
    solution, gradient = solve_and_pull_back(data, {"x": np.ones(4)}, fast_backend)
    assert_close(solution.x, np.array([1.0, 1.0, 0.5, 0.0]), 1e-9)
    assert_close(gradient, dict(lb=1.0, ub=2.0), 1e-9)


@pytest.mark.parametrize(
    "blocks", [{}, dict(A=np.zeros((0, 2)), b=[], G=np.zeros((0, 2)), h=[])], ids=["None", "empty"]
)
def test_absent_blocks_give_empty_duals(backend, blocks):
    solution = _shapes(Q=np.eye(2), c=np.ones((5, 2)), **blocks, backend=backend)
    shapes = dict(x=(5, 2), objective=(5,), y=(5, 0), z=(5, 0), s=(5, 0), z_lb=(5, 2), z_ub=(5, 2))
    assert {name: value.shape for name, value in outputs(solution).items()} == shapes


def test_an_empty_batch(backend):
    data = ONE | {"c": np.zeros((0, N))}
    solution, gradient = solve_and_pull_back(data, {}, backend)
    assert (solution.x.shape, solution.z.shape, solution.status.shape) == ((0, N), (0, M), (0,))
    assert_close(gradient, jax.tree.map(np.zeros_like, data), 0.0)


def test_only_the_symmetric_part_of_Q_counts(backend):
    known = generators.planted()
    skew = np.random.default_rng(0).normal(size=(COUNT, N, N))
    solution = solve(known.data | {"Q": known.data["Q"] + skew - skew.swapaxes(1, 2)}, backend)
    assert_status(solution, Status.SOLVED)
    assert_close(solution.x, known.x, 1e-8)


def _trace_at_size(n, m, backend):
    shapes = dict(Q=(n, n), c=(n,), G=(m, n), h=(m,))
    data = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes.items()}
    return jax.eval_shape(lambda data: solve_qp(**data, backend=backend), data)


def test_thousands_of_variables_are_within_the_limit(backend):
    assert _trace_at_size(5_000, 10_000, backend).x.shape == (5_000,)


@pytest.mark.parametrize(("n", "m"), [(300_000, 1), (5_000, 50_000_000)])
def test_too_large_a_problem_is_refused_with_the_memory_it_needs(backend, n, m):
    with pytest.raises((ValueError, MemoryError), match=r"\d ?[GT]i?B"):
        _trace_at_size(n, m, backend)


def test_too_large_a_sparse_problem_is_refused_before_pure_jax_makes_it_dense():
    n = 3_000_000
    with pytest.raises((ValueError, MemoryError), match=r"\d ?[GT]i?B") as raised:
        solve_qp(scipy.sparse.eye_array(n), np.ones(n), G=scipy.sparse.eye_array(1, n), h=1, backend="xla")
    assert "Unable to allocate" not in str(raised.value)


def test_a_solution_prints_readably(fast_backend):
    solution = solve_qp(**LISTS, backend=fast_backend)
    assert isinstance(solution, Solution)
    assert "SOLVED" in repr(solution)
    batched = repr(solve(generators.infeasible(), fast_backend))
    assert "PRIMAL_INFEASIBLE" in batched
    assert len(batched.splitlines()) < 40


def test_a_traced_solution_prints():
    assert "Solution" in repr(_shapes(**LISTS))
