"""Jitted calls that tests share, so that each shape and set of options is compiled once."""

import functools

import jax
import numpy as np

from jaxipm import Sparse, solve_qp

OUTPUTS = ("x", "objective", "y", "z", "s", "z_lb", "z_ub")


def outputs(solution):
    return {name: getattr(solution, name) for name in OUTPUTS}


def with_every_entry(matrix):
    """A `Sparse` whose pattern depends on the shape alone, so that one compiled solver serves every family."""
    matrix = jax.numpy.asarray(matrix)
    *batch, height, width = matrix.shape
    return Sparse(matrix.reshape(*batch, height * width), *np.indices((height, width)).reshape(2, -1), (height, width))


def call(function, data, backend="auto", **options):
    """`backend` may also be "sparse", for the kernel's sparse path."""
    if backend == "sparse":
        data, backend = data | {name: with_every_entry(data[name]) for name in "QAG" if name in data}, "native"
    return function(**data, backend=backend, **options)


@functools.cache
def _solver(function, **options):
    return jax.jit(lambda data: call(function, data, **options))


@functools.cache
def _differentiator(function, **options):
    def both(data, cotangent):
        def differentiable(data):
            solution = call(function, data, **options)
            return outputs(solution), solution

        values, pull_back, solution = jax.vjp(differentiable, data, has_aux=True)
        return solution, pull_back({name: cotangent[name].astype(value.dtype) for name, value in values.items()})[0]

    return jax.jit(both)


def solve(data, backend, function=solve_qp, **options):
    """Return the `Solution`, as NumPy arrays."""
    return jax.device_get(_solver(function, backend=backend, **options)(data))


def solve_and_pull_back(data, cotangent, backend, function=solve_qp, **options):
    """Return the `Solution` and the gradient in all data. `cotangent` weights some outputs; the rest get zero."""
    batch, n = data["c"].shape[:-1], data["c"].shape[-1]
    p, m = (data[name].shape[-1] if name in data else 0 for name in ("b", "h"))
    shapes = dict(x=(n,), objective=(), y=(p,), z=(m,), s=(m,), z_lb=(n,), z_ub=(n,))
    cotangent = {name: np.zeros(batch + shape) for name, shape in shapes.items()} | cotangent
    return jax.device_get(_differentiator(function, backend=backend, **options)(data, cotangent))


def random_like(arrays, seed=0):
    rng = np.random.default_rng([seed, 3])
    return {name: rng.normal(size=np.shape(value)) for name, value in arrays.items()}


def cast(data, dtype):
    return {name: np.asarray(value, dtype) for name, value in data.items()}


def dot(first, second):
    """Each member's inner product of two dicts of batched arrays."""
    return sum((first[name] * second[name]).reshape(len(first[name]), -1).sum(axis=1) for name in first)


def central_difference(function, data, direction, step=1e-6):
    """The derivative of `function(data)`, a dict of arrays, along `direction`, which may name only some of the data."""
    ahead, behind = (
        function(data | {name: data[name] + shift * value for name, value in direction.items()})
        for shift in (step, -step)
    )
    return {name: (ahead[name] - behind[name]) / (2 * step) for name in ahead}


def assert_close(found, expected, tol):
    """Compare arrays, or dicts of them, entry by entry: within tol * (1 + |expected|), and never NaN."""
    if not isinstance(expected, dict):
        found, expected = {"": found}, {"": expected}
    for name, value in expected.items():
        assert np.shape(found[name]) == np.shape(value), name
        np.testing.assert_allclose(found[name], value, rtol=tol, atol=tol, equal_nan=False, err_msg=name)


def assert_status(solution, status):
    np.testing.assert_array_equal(solution.status, status)


def check_gradient(data, backend, function=solve_qp, **options):
    """Compare reverse mode with finite differences, for all outputs in all data."""

    def values(data):
        return outputs(solve_and_pull_back(data, {}, backend, function, **options)[0])

    direction = random_like({name: value for name, value in data.items() if value.any()})  # Keep an LP's Q at zero.
    slopes = central_difference(values, data, direction, step=1e-5)
    cotangent = random_like(slopes, seed=1)
    gradient = solve_and_pull_back(data, cotangent, backend, function, **options)[1]
    assert_close(dot(direction, gradient), dot(cotangent, slopes), 1e-4)
