"""Layers that earlier releases stored, and the ways round the two limits that their format sets."""

import io
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optax.contrib
import pytest

import jaxipm
from jaxipm.nn import Projection, QPLayer

FORMAT_1 = Path(__file__).parent / "data/format_1"
FORMAT_2 = Path(__file__).parent / "data/format_2"
KEY = jax.random.key(0)


def _assert_gives_its_outputs(name, layer):
    with np.load(FORMAT_1 / "outputs.npz") as expected:
        (output,) = jax.tree.leaves(layer(expected["inputs"]))
        np.testing.assert_allclose(output, expected[name], atol=1e-4)


@pytest.mark.parametrize(
    "name", ["qp", "plain", "projection", "cvxpy", pytest.param("barrier", marks=pytest.mark.slow)]
)
def test_a_pickle_opens(name):
    with jax.enable_x64(False):
        _assert_gives_its_outputs(name, pickle.loads((FORMAT_1 / f"{name}.pickle").read_bytes()))


@pytest.mark.parametrize(("name", "sizes"), [("qp", (3, 4, 1)), ("plain", (3, 2))])
def test_a_file_of_leaves_opens(name, sizes):
    with jax.enable_x64(False):
        _assert_gives_its_outputs(name, eqx.tree_deserialise_leaves(FORMAT_1 / f"{name}.eqx", QPLayer(*sizes, key=KEY)))


@pytest.mark.parametrize(
    "name", ["qp.pickle", "qp.eqx", *(f"{k}.pickle" for k in ("projection", "entropy", "geometric", "power"))]
)
def test_a_layer_of_the_second_format_opens(name):
    path = FORMAT_2 / name
    with jax.enable_x64(False), np.load(FORMAT_2 / "outputs.npz") as expected:
        if path.suffix == ".eqx":
            layer = eqx.tree_deserialise_leaves(path, QPLayer(3, 4, 1, key=KEY))
        else:
            layer = pickle.loads(path.read_bytes())
        outputs = [np.ravel(leaf) for leaf in jax.tree.leaves(layer(expected["inputs"]))]
        np.testing.assert_allclose(np.concatenate(outputs), expected[path.stem], atol=1e-4)


def test_a_solution_a_sparse_matrix_and_cones_of_the_second_format_open():
    with jax.enable_x64(False), np.load(FORMAT_2 / "outputs.npz") as expected:
        stored = pickle.loads((FORMAT_2 / "problem.data").read_bytes())
        assert stored["cones"] == [jaxipm.SecondOrder(3), jaxipm.Exponential(), jaxipm.Power(0.3), jaxipm.PSD(2)]
        problem = dict(Q=np.eye(3, dtype=np.float32), c=-expected["inputs"], G=stored["G"], h=[1.0])
        from_leaves = eqx.tree_deserialise_leaves(FORMAT_2 / "solution.eqx", jaxipm.solve_qp(**problem))
        for solution in (stored["solution"], from_leaves):
            np.testing.assert_allclose(solution.x, expected["solution"], atol=1e-6)
            assert not jaxipm.solve_qp(**problem, warm_start=solution).iterations.any()


def test_a_projection_built_from_numpy_loads_into_a_traced_skeleton():
    def build(library):
        return Projection(library.ones((1, 3)), library.ones(1), lb=0), eqx.nn.Linear(3, 3, key=KEY)

    assert len(jax.tree.leaves(eqx.filter_eval_shape(build, jnp)[0])) == 2  # The limit.
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, build(jnp))
    file.seek(0)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(file, eqx.filter_eval_shape(build, np)), build(jnp))


@pytest.mark.parametrize("optimiser", [optax.contrib.muon(0.05), optax.sm3(0.05)], ids=["muon", "sm3"])
def test_optimisers_that_mind_an_empty_array_train_the_other_leaves(optimiser):
    parameters, rest = eqx.partition(QPLayer(3, 2, key=KEY), lambda leaf: eqx.is_inexact_array(leaf) and leaf.size > 0)

    def loss(parameters):
        return jnp.sum((eqx.combine(parameters, rest)(jnp.array([0.2, 0.1, -0.1])) + 0.1) ** 2)

    @jax.jit
    def step(parameters, state):
        updates, state = optimiser.update(jax.grad(loss)(parameters), state, parameters)
        return optax.apply_updates(parameters, updates), state

    before, state = loss(parameters), optimiser.init(parameters)
    for _ in range(20):
        parameters, state = step(parameters, state)
    assert loss(parameters) < before / 2
