"""Learn which matched points to trust, through the semidefinite relaxation of a rotation fit: an SDP in CVXPY.

Some matches are noisy, and some are plain wrong. A small model weights each, and is trained on the error of the fitted
rotation alone. The relaxation has redundant equalities and a solution of rank one, and nothing need be said of either.
This fit also has a closed form, by the SVD, which checks the rotation and its gradient.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import check, is_quick, panels, save, train
from jaxtyping import Array, Bool, Float
from scipy.spatial.transform import Rotation

from jaxipm.cvxpy import CvxpyLayer

MATCHES, WRONG = 20, 0.25

Points = Float[Array, "matches 3"]
Weights = Float[Array, " matches"]
Fit = Callable[[Weights, Points, Points], Float[Array, "3 3"]]


class Scenes(NamedTuple):
    points: Float[np.ndarray, "count matches 3"]
    images: Float[np.ndarray, "count matches 3"]
    features: Float[np.ndarray, "count matches 2"]
    wrong: Bool[np.ndarray, "count matches"]
    rotations: Float[np.ndarray, "count 3 3"]


def scenes(rng: np.random.Generator, count: int) -> Scenes:
    """A match's features are a rough guess at its noise, and how far apart its two lengths are."""
    shape = count, MATCHES, 3
    rotations, points = Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix(), rng.normal(size=shape)
    noise, wrong = np.exp(rng.uniform(-4.5, -1, shape[:2])), rng.random(shape[:2]) < WRONG
    images = points @ rotations.mT + noise[..., None] * rng.normal(size=shape)
    images = np.where(wrong[..., None], rng.normal(size=shape), images)
    guess = np.log(np.where(wrong, 0.3, noise)) + 0.5 * rng.normal(size=shape[:2])
    stretch = np.abs(np.linalg.norm(points, axis=-1) - np.linalg.norm(images, axis=-1))
    return Scenes(points, images, np.stack([guess, stretch], axis=-1), wrong, rotations)


def relaxation() -> CvxpyLayer:
    """X stands for `v v'`, where v is the rotation's nine entries and then 1."""
    X, cost, unit = cp.Variable((10, 10), PSD=True), cp.Parameter((10, 10)), np.eye(10)
    R, one, cycles = unit[:9].reshape(3, 3, 10), unit[9], [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
    pairs = [(i, j) for i in range(3) for j in range(i, 3)]
    orthonormal = [S[i].T @ S[j] - (i == j) * np.outer(one, one) for S in (R, R.swapaxes(0, 1)) for i, j in pairs]
    right_handed = [  # Each column is the cross product of the others.
        np.outer(R[a, i], R[b, j]) - np.outer(R[b, i], R[a, j]) - np.outer(R[c, k], one)
        for i, j, k in cycles
        for a, b, c in cycles
    ]
    rules = [cp.sum(cp.multiply(form, X)) == 0 for form in orthonormal + right_handed] + [X[9, 9] == 1]
    return CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), rules), [cost], [X])


def by_relaxation(layer: CvxpyLayer, weights: Weights, points: Points, images: Points) -> Float[Array, "3 3"]:
    """The R that minimises the weighted sum of `|R p - q|^2`, each of which is `|J v|^2`."""
    J = jax.vmap(lambda p, q: jnp.column_stack([jnp.kron(jnp.eye(3), p[None]), -q]))(points, images)
    (X,) = layer(jnp.einsum("m,mki,mkj->ij", weights, J, J))
    return X[:9, 9].reshape(3, 3)


def by_svd(weights: Weights, points: Points, images: Points) -> Float[Array, "3 3"]:
    U, _, Vt = jnp.linalg.svd((weights[:, None] * images).T @ points, full_matrices=False)
    return U.at[:, 2].multiply(jnp.sign(jnp.linalg.det(U @ Vt))) @ Vt


def weigh(slopes: Float[Array, " 2"], batch: Scenes) -> Float[Array, "count matches"]:
    return jax.nn.softmax(batch.features @ slopes)


def misfit(fit: Fit, weights: Float[Array, "count matches"], batch: Scenes) -> tuple[Float[Array, ""], Array]:
    """The mean distance from the true rotations, and the fitted ones."""
    fitted = jax.vmap(fit)(weights, batch.points, batch.images)
    return jnp.linalg.norm(fitted - batch.rotations, axis=(1, 2)).mean(), fitted


def degrees_off(fitted: Float[Array, "count 3 3"], batch: Scenes) -> Float[np.ndarray, " count"]:
    return np.degrees(Rotation.from_matrix(np.asarray(fitted) @ batch.rotations.mT).magnitude())


def main() -> None:
    steps, count, unseen = (20, 8, 16) if is_quick(__doc__) else (200, 32, 256)
    jax.config.update("jax_enable_x64", True)
    rng, relaxed = np.random.default_rng(0), functools.partial(by_relaxation, relaxation())

    def loss(slopes: Float[Array, " 2"], batch: Scenes) -> Float[Array, ""]:
        return misfit(relaxed, weigh(slopes, batch), batch)[0]

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    slopes, losses = train(loss, jnp.zeros(2), optimiser, [scenes(rng, count) for _ in range(steps)])

    test, with_gradient = scenes(rng, unseen), jax.jit(jax.grad(misfit, argnums=1, has_aux=True), static_argnums=0)
    weights = {"equal": weigh(jnp.zeros(2), test), "learned": weigh(slopes, test)}
    ours, exact = ({key: with_gradient(fit, w, test) for key, w in weights.items()} for fit in (relaxed, by_svd))
    angles = {key: degrees_off(fitted, test) for key, (_, fitted) in ours.items()}
    shares = {key: float(jnp.sum(w * test.wrong)) / unseen for key, w in weights.items()}
    for key in weights:
        print(f"With {key} weights: {angles[key].mean():.2f} degrees off, and {shares[key]:.1%} on wrong matches.")

    figure, (training, trust, errors) = panels(3)
    training.semilogy(losses)
    training.set(title="Training", xlabel="step", ylabel="distance from the true rotation")
    for label, chosen in (("right", ~test.wrong), ("wrong", test.wrong)):
        trust.semilogy(test.features[chosen, 1], np.asarray(weights["learned"])[chosen], ".", markersize=3, label=label)
    trust.set(title="Unseen matches", xlabel="difference in length", ylabel="learned weight")
    trust.legend()
    for key, angle in angles.items():
        errors.semilogx(np.sort(angle), np.arange(1, unseen + 1) / unseen, label=f"{key} weights")
    errors.set(title="Unseen scenes", xlabel="error, degrees", ylabel="share with a smaller error")
    errors.legend()
    save(figure, "rotation_fit")

    for key in weights:
        (gradient, fitted), (exact_gradient, exact_fit) = ours[key], exact[key]
        check(np.abs(fitted - exact_fit) < 1e-6, f"with {key} weights, the rotations are the SVD's")
        check(np.abs(gradient - exact_gradient) < 1e-5 * np.abs(exact_gradient).max(), "so is their gradient")
    check(angles["learned"].mean() < angles["equal"].mean() / 3, "the learned weights cut the error to under a third")


if __name__ == "__main__":
    main()
