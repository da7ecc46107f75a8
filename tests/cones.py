"""Cone programs with known answers, and checks in NumPy that share no code with the solver."""

import numpy as np

from jaxipm import PSD, NonNegative, SecondOrder


def pack(matrix):
    k = len(matrix)
    return np.array([matrix[i, j] * (1 if i == j else 2**0.5) for j in range(k) for i in range(j + 1)])


def unpack(vector):
    k = int((2 * len(vector)) ** 0.5)
    matrix = np.zeros((k, k))
    matrix[np.tril_indices(k)] = vector
    return (matrix + matrix.T) / np.where(np.eye(k), 2, 2**0.5)


def rows(cone):
    return cone.k * (cone.k + 1) // 2 if isinstance(cone, PSD) else cone.k


def blockwise(function, cones, *vectors):
    ends = np.cumsum([rows(cone) for cone in cones])[:-1]
    parts = zip(cones, *(np.split(np.asarray(v, float), ends) for v in vectors), strict=True)
    return np.concatenate([function(*part) for part in parts])


def project(cone, v):
    if isinstance(cone, NonNegative):
        return np.maximum(v, 0)
    if isinstance(cone, PSD):
        values, vectors = np.linalg.eigh(unpack(v))
        return pack(vectors @ np.diag(np.maximum(values, 0)) @ vectors.T)
    length = np.linalg.norm(v[1:])
    if length <= abs(v[0]):
        return v * (v[0] > 0)
    return (v[0] + length) / 2 * np.r_[1, v[1:] / length]


def product(cone, u, v):
    if isinstance(cone, SecondOrder):
        return np.r_[u @ v, u[0] * v[1:] + v[0] * u[1:]]
    return pack(unpack(u) @ unpack(v) + unpack(v) @ unpack(u)) / 2 if isinstance(cone, PSD) else u * v


def identity(cone):
    if isinstance(cone, SecondOrder):
        return np.eye(cone.k)[0]
    return pack(np.eye(cone.k)) if isinstance(cone, PSD) else np.ones(cone.k)


def distance(cones, v):
    """From `v` to the product of the cones."""
    return np.abs(v - blockwise(project, cones, v)).max()


def planted(cones, n, p, rng, rank=None):
    """A problem and its solution. Any vector splits into a slack and a dual that are complementary."""
    m = sum(map(rows, cones))
    root, A, G = rng.normal(size=(n, n if rank is None else rank)), rng.normal(size=(p, n)), rng.normal(size=(m, n))
    x, y, v = rng.normal(size=n), rng.normal(size=p), rng.normal(size=m)
    Q, s = root @ root.T / n, blockwise(project, cones, v)
    z = s - v
    data = dict(Q=Q, c=-Q @ x - y @ A - z @ G, A=A, b=A @ x, G=G, h=G @ x + s)
    return data, dict(x=x, y=y, z=z, s=s)


def infeasible(cones, n, p, rng):
    """A planted `z` inside the cones has `G'z = 0` and `h'z < 0`."""
    data, known = planted(cones, n, p, rng)
    z = known["z"] + np.concatenate([identity(cone) for cone in cones])
    G, h = (data[name] - np.multiply.outer(z, z @ data[name]) / (z @ z) for name in "Gh")
    return data | dict(G=G, h=h - z / np.linalg.norm(z))


def unbounded(cones, n, p, rng):
    """A planted ray has `Qd = 0`, `Ad = 0`, `-Gd` in the cones and `c'd < 0`."""
    data, known = planted(cones, n, p, rng)
    d = rng.normal(size=n)
    d /= np.linalg.norm(d)
    away, inside = np.eye(n) - np.outer(d, d), np.concatenate([identity(cone) for cone in cones])
    A, G = data["A"] @ away, data["G"] @ away - np.outer(known["s"] + inside, d)
    x = known["x"]
    return dict(Q=away @ data["Q"] @ away, c=away @ data["c"] - d, A=A, b=A @ x, G=G, h=G @ x + inside)


def stack(members):
    return {name: np.stack([member[name] for member in members]) for name in members[0]}


def kkt_error(cones, data, x, y, z, s, target=0.0):
    """The largest error in any optimality condition of one member, with `s ∘ z = target`."""
    Q, c, A, b, G, h = (data[name] for name in "QcAbGh")
    centre = target * np.concatenate([identity(cone) for cone in cones])
    errors = ((Q + Q.T) / 2 @ x + c + y @ A + z @ G, A @ x - b, G @ x + s - h, blockwise(product, cones, s, z) - centre)
    return np.max([np.abs(np.concatenate(errors)).max(), distance(cones, s), distance(cones, z)])
