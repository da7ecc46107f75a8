"""`jaxipm.qpax` against qpax itself, and inside a package that was written for qpax."""

import cbfpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qpax

import jaxipm.qpax
from jaxipm import solve_elastic_qp
from tests import generators
from tests.solving import assert_close

DATA = generators.member(generators.planted(bounds=False).data, 0)
HARD, SOFT = [DATA[name] for name in "QcAbGh"], [*(DATA[name] for name in "QcGh"), 0.5]


@pytest.fixture(autouse=True)
def _as_qpax_needs(kernel):
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("name, arguments", [("solve_qp", HARD), ("solve_qp_elastic", SOFT)])
def test_the_results_are_those_of_qpax(name, arguments):
    ours, theirs = (getattr(module, name)(*arguments, solver_tol=1e-7) for module in (jaxipm.qpax, qpax))
    assert len(ours) == len(theirs)
    for found, expected in zip(ours[:-1], theirs[:-1], strict=True):
        assert_close(found, expected, 1e-6)


def test_the_smoothed_gradient_is_that_of_qpax():
    """But for G, in which qpax's does not match finite differences."""

    def gradient(module):
        return jax.grad(lambda *data: module.solve_qp_primal(*data, solver_tol=1e-7)[0], (0, 1, 2, 3, 5))(*HARD)

    for found, expected in zip(gradient(jaxipm.qpax), gradient(qpax), strict=True):
        assert_close(found, expected, 1e-5)


def test_the_elastic_gradient_is_that_of_the_central_point():
    Q, c, G, h, penalty = SOFT
    found = jax.jacrev(lambda h: jaxipm.qpax.solve_qp_elastic_primal(Q, c, G, h, penalty))(h)
    ahead, behind = (
        solve_elastic_qp(Q, c, G=G, h=h[None] + step * np.eye(len(h)), penalty=penalty, smoothing=1e-3).x
        for step in (1e-5, -1e-5)
    )
    assert_close(found.T, (ahead - behind) / 2e-5, 1e-5)


def test_what_qpax_would_refuse_is_refused():
    for options, error in ((dict(backend="native"), ValueError), (dict(tolerance=1), TypeError)):
        with pytest.raises(error, match=f"`{next(iter(options))}`"):
            jaxipm.qpax.solve_qp(*HARD, **options)


class Wall(cbfpy.CBFConfig):
    """A point that is steered by its velocity, and kept to x[0] <= 1."""

    def __init__(self, relax):
        super().__init__(n=2, m=2, u_min=-2 * np.ones(2), u_max=2 * np.ones(2), relax_qp=relax)

    def f(self, z):
        return jnp.zeros(2)

    def g(self, z):
        return jnp.eye(2)

    def h_1(self, z):
        return 1 - z[:1]


@pytest.mark.parametrize("relax", [True, False])
def test_the_safety_filter_of_cbfpy(relax, monkeypatch):
    monkeypatch.setattr("cbfpy.cbfs.cbf.qpax", jaxipm.qpax)
    states, wishes = np.random.default_rng(0).uniform(-1, 1, (2, 32, 2)) * np.array([1, 3])[:, None, None]
    found = jax.vmap(cbfpy.CBF.from_config(Wall(relax)).safety_filter)(states, wishes)
    assert_close(found, wishes.clip(-2, np.c_[1 - states[:, 0], np.full(32, 2)]), 1e-12)
