"""Optimality and certificate checks in NumPy. They share no code with the solver.

`data` holds arguments of `solve_qp` and `solution` is anything with a `Solution`'s fields. Both may be batched.
Every error is relative, so that it means the same whatever the units of the rows and of the objective.
"""

import numpy as np

ABSENT = 1e20


def _times(matrix, vector):
    return np.einsum("...ij,...j->...i", matrix, vector)


def _transposed_times(matrix, vector):
    return np.einsum("...ij,...i->...j", matrix, vector)


def _largest(values):
    return np.max(values, axis=-1, initial=0.0)


def _ratio(error, scale):
    return error / np.maximum(scale, 1e-300)


def _field(solution, name):
    return np.asarray(getattr(solution, name), dtype=float)


def _join(*vectors):
    batch = np.broadcast_shapes(*(v.shape[:-1] for v in vectors))
    return np.concatenate([np.broadcast_to(v, batch + v.shape[-1:]) for v in vectors], axis=-1)


def _standard_form(data):
    """Return Q, c, A, b, G, h and which rows of G are present, with the bounds written as the last rows of G."""
    given = {name: np.asarray(value, dtype=float) for name, value in data.items() if value is not None}
    n = given["c"].shape[-1]
    Q = given.get("Q", np.zeros((n, n)))
    G = given.get("G", np.zeros((0, n)))
    box = np.broadcast_to(np.concatenate([-np.eye(n), np.eye(n)]), G.shape[:-2] + (2 * n, n))
    lb, ub = given.get("lb", -np.inf) * np.ones(n), given.get("ub", np.inf) * np.ones(n)
    h = _join(given.get("h", np.zeros(0)), -lb, ub)
    present = h < ABSENT
    return (
        (Q + np.swapaxes(Q, -1, -2)) / 2,
        given["c"],
        given.get("A", np.zeros((0, n))),
        given.get("b", np.zeros(0)),
        np.concatenate([G, box], axis=-2),
        np.where(present, h, 0.0),
        present,
    )


def _duals(solution):
    return _field(solution, "y"), _join(*(_field(solution, name) for name in ("z", "z_lb", "z_ub")))


def kkt_errors(data, solution):
    """Return, for each optimality condition, its error in each member."""
    Q, c, A, b, G, h, present = _standard_form(data)
    x, (y, z) = _field(solution, "x"), _duals(solution)
    reach = np.maximum(1.0, _largest(np.abs(x)))[..., None]
    A_size, G_size = _largest(np.abs(A)), _largest(np.abs(G))
    slack = np.where(present, h - _times(G, x), 0.0)
    forces = np.broadcast_arrays(_times(Q, x), c, _transposed_times(A, y), _transposed_times(G, z))
    force = np.max([_largest(np.abs(term)) for term in forces], axis=0)
    objective = np.sum(x * (0.5 * forces[0] + c), axis=-1)
    m = G.shape[-2] - 2 * x.shape[-1]
    row_scale = G_size * reach + np.abs(h)
    slack_error = np.where(present[..., :m], np.abs(_field(solution, "s") - slack[..., :m]), 0.0)
    return {
        "stationarity": _ratio(_largest(np.abs(sum(forces))), force),
        "equalities": _largest(_ratio(np.abs(_times(A, x) - b), A_size * reach + np.abs(b))),
        "inequalities": _largest(_ratio(np.maximum(-slack, 0.0), row_scale)),
        "signs of the duals": _ratio(_largest(-z * G_size), force),
        "duals of absent rows": _largest(np.where(present, 0.0, np.abs(z))),
        "complementarity": _ratio(_largest(np.abs(slack * z)), force * reach[..., 0]),
        "slacks": _largest(slack_error / np.where(row_scale > 0, row_scale, 1.0)[..., :m]),
        "objective": _ratio(np.abs(_field(solution, "objective") - objective), force * reach[..., 0]),
    }


def farkas_errors(data, solution):
    """Errors of the duals as a proof that no point is feasible: A'y + G'z = 0, z >= 0 and b'y + h'z < 0."""
    _, _, A, b, G, h, present = _standard_form(data)
    y, z = _duals(solution)
    margin = -(np.sum(b * y, axis=-1) + np.sum(h * z, axis=-1))
    return {
        "contradiction": np.where(margin > 0, 0.0, np.inf),
        "cancellation": _ratio(_largest(np.abs(_transposed_times(A, y) + _transposed_times(G, z))), np.abs(margin)),
        "signs of the duals": _ratio(_largest(-z * (_largest(np.abs(G)) + np.abs(h))), np.abs(margin)),
        "duals of absent rows": _largest(np.where(present, 0.0, np.abs(z))),
    }


def ray_errors(data, solution):
    """Errors of x as a proof that the objective has no lower bound: Qx = 0, Ax = 0, Gx <= 0 and c'x < 0."""
    Q, c, A, _, G, _, present = _standard_form(data)
    x = _field(solution, "x")
    descent = _ratio(-np.sum(c * x, axis=-1), _largest(np.abs(c)))
    length = np.abs(descent)[..., None]
    return {
        "descent": np.where(descent > 0, 0.0, np.inf),
        "curvature": _largest(_ratio(np.abs(_times(Q, x)), _largest(_largest(np.abs(Q)))[..., None] * length)),
        "equalities": _largest(_ratio(np.abs(_times(A, x)), _largest(np.abs(A)) * length)),
        "inequalities": _largest(_ratio(np.where(present, _times(G, x), 0.0).clip(0), _largest(np.abs(G)) * length)),
    }


def _assert_small(errors, tol):
    for condition, error in errors.items():
        wrong = np.flatnonzero(~(np.ravel(error) <= tol))
        assert wrong.size == 0, f"{condition}: members {wrong.tolist()} have errors {np.ravel(error)[wrong]}"


def assert_optimal(data, solution, tol=1e-7):
    _assert_small(kkt_errors(data, solution), tol)


def assert_farkas(data, solution, tol=1e-6):
    _assert_small(farkas_errors(data, solution), tol)


def assert_ray(data, solution, tol=1e-6):
    _assert_small(ray_errors(data, solution), tol)
