"""The kernel and pure JAX take different steps, but must accept the same points."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

from jaxipm import PSD, Exponential, NonNegative, Power, SecondOrder
from jaxipm._arguments.assembly import build_problem
from jaxipm._cones.product import product_of
from jaxipm._native import kernel
from jaxipm._problem.assessment import assess
from jaxipm._problem.certificates import holds_without_small
from jaxipm._problem.componentwise import componentwise_errors
from jaxipm._problem.program import Point
from jaxipm._problem.scaling import Scaled, find_scaling
from jaxipm._thresholds import FLOAT32_ROUNDING, FLOAT64
from tests import cones
from tests.solving import with_every_entry

pytestmark = pytest.mark.usefixtures("kernel")

COUNT, N, P = 120, 6, 2
CONES = {"plain": (NonNegative(9),), "curved": (NonNegative(2), SecondOrder(4), Exponential(), Power(0.3), PSD(3))}
SIZES = np.geomspace(1e-12, 1e-2, COUNT)[:, None]  # Of the errors that the points are given.
FACTOR = 32  # The two equilibrate differently, by a few powers of two.

every_form = pytest.mark.parametrize(
    ("kind", "rounding", "sparse"), [("plain", 0.0, False), ("plain", FLOAT32_ROUNDING, True), ("curved", 0.0, False)]
)


@functools.cache
def _judges(kind, rounding, sparse):
    def problem_of(data):
        return dataclasses.replace(build_problem(data, product_of(CONES[kind]), "cpu"), rounding=rounding)

    def both(data, point):
        problem = problem_of(data)
        scaled = Scaled.of(problem, find_scaling(problem, False), np.float64(0))
        inside = scaled.scaling.scale(point)
        found = assess(scaled, inside)
        farkas, ray = (holds_without_small(scaled.program, inside, np.bool_(which)) for which in (True, False))
        errors = componentwise_errors(scaled, inside, found.residual)
        pure = [found.error, *errors, found.proves_infeasible & farkas, jax.numpy.where(ray, found.ray_error, np.inf)]
        stored = data | {name: with_every_entry(data[name]) for name in "QAG" if sparse}
        return pure, kernel.judge(problem_of(stored), point)

    return jax.jit(jax.vmap(both))


def _judge(form, data, point):
    """For each figure, pure JAX's and the kernel's."""
    return np.array(_judges(*form)(data, Point(*(point[name] for name in "xyzs"))), float).swapaxes(0, 1)


def _planted(kind, rng):
    return map(cones.stack, zip(*(cones.planted(CONES[kind], N, P, rng) for _ in range(COUNT)), strict=True))


def _shaken(value, rng):
    return value * (1 + SIZES * rng.normal(size=value.shape))


@every_form
@pytest.mark.parametrize("wrong", "xyzs")
def test_the_errors_of_a_point_near_a_solution(kind, rounding, sparse, wrong):
    rng = np.random.default_rng(0)
    data, point = _planted(kind, rng)
    inside = np.concatenate([cones.identity(cone) for cone in CONES[kind]])[None]
    point[wrong] = _shaken(point[wrong], rng) if wrong in "xy" else point[wrong] + SIZES * inside
    for pure, native in _judge((kind, rounding, sparse), data, point)[:3] + 1e-13:
        assert np.abs(np.log(pure / native)).max() < np.log(FACTOR)
    errors = _judge((kind, rounding, sparse), data, point)[0]
    assert (errors[:, 0] < FLOAT64.tol).all() and (errors[:, -1] > FLOAT64.tol).all()


def _assert_alike(pure, native):
    """They may differ only in a narrow range of errors, around the threshold."""
    assert pure[:10].all() and native[:10].all() and not pure[-10:].any() and not native[-10:].any()
    differing = np.log(SIZES[pure != native])
    assert not differing.size or np.ptp(differing) < np.log(FACTOR)


@every_form
def test_duals_near_a_certificate(kind, rounding, sparse):
    rng = np.random.default_rng(1)
    data, point = _planted(kind, rng)
    z = point["z"] + np.concatenate([cones.identity(cone) for cone in CONES[kind]])[None]
    unit = z / np.linalg.norm(z, axis=1, keepdims=True)
    data["G"] -= unit[:, :, None] * np.einsum("bi,bij->bj", unit, data["G"])[:, None]
    data["h"] -= unit * (1 + (unit * data["h"]).sum(axis=1, keepdims=True))
    _assert_alike(
        *_judge((kind, rounding, sparse), data, point | dict(y=0 * point["y"], z=1e12 * _shaken(z, rng)))[3] > 0
    )


@every_form
def test_a_point_near_a_ray(kind, rounding, sparse):
    rng = np.random.default_rng(2)
    data, point = _planted(kind, rng)
    ray = point["x"] / np.linalg.norm(point["x"], axis=1, keepdims=True)
    away = np.eye(N)[None] - ray[:, :, None] * ray[:, None]
    s = point["s"] + np.concatenate([cones.identity(cone) for cone in CONES[kind]])[None]
    data |= dict(
        Q=away @ data["Q"] @ away, c=-ray, A=data["A"] @ away, G=data["G"] @ away - s[:, :, None] * ray[:, None]
    )
    errors = _judge((kind, rounding, sparse), data, point | dict(x=1e12 * _shaken(ray, rng), s=1e12 * s))[4]
    _assert_alike(*errors <= FLOAT64.certificate)
