"""Cone programs with known answers, and checks in NumPy that share no code with the solver."""

import numpy as np
from scipy.optimize import brentq

from jaxipm import PSD, Exponential, NonNegative, Power, SecondOrder


def pack(matrix):
    k = len(matrix)
    return np.array([matrix[i, j] * (1 if i == j else 2**0.5) for j in range(k) for i in range(j + 1)])


def unpack(vector):
    k = int((2 * len(vector)) ** 0.5)
    matrix = np.zeros((k, k))
    matrix[np.tril_indices(k)] = vector
    return (matrix + matrix.T) / np.where(np.eye(k), 2, 2**0.5)


def rows(cone):
    if isinstance(cone, Exponential | Power):
        return 3
    return cone.k * (cone.k + 1) // 2 if isinstance(cone, PSD) else cone.k


def blockwise(function, cones, *vectors):
    ends = np.cumsum([rows(cone) for cone in cones])[:-1]
    parts = zip(cones, *(np.split(np.asarray(v, float), ends) for v in vectors), strict=True)
    return np.concatenate([function(*part) for part in parts])


def _rays(cone, angle, side):
    """A unit vector on the boundary of the cone, and the one on its dual's that is orthogonal to it."""
    if isinstance(cone, Exponential):
        s, z = np.array([angle, 1, np.exp(angle)]), np.array([-1, angle - 1, np.exp(-angle)])
    else:
        s = np.array([np.exp((1 - cone.alpha) * angle), np.exp(-cone.alpha * angle), side])
        z = np.array([cone.alpha, 1 - cone.alpha, -1]) / s
    return s / np.linalg.norm(s), z / np.linalg.norm(z)


def _project_by_search(cone, v):
    """Of all the points that might be the projection, the nearest."""
    x, y, z = v
    if isinstance(cone, Exponential):
        inside, face = y > 0 and z > 0 and x <= y * np.log(z / y), np.array([min(x, 0), 0, max(z, 0)])
    else:
        inside, face = min(x, y) >= 0 and x**cone.alpha * y ** (1 - cone.alpha) >= abs(z), np.maximum(v, 0) * [1, 1, 0]
    if inside:
        return v

    def off_plane(angle):
        return np.cross(*_rays(cone, angle, np.copysign(1, z))) @ v

    grid = np.sinh(np.linspace(-6, 6, 60))
    crossings = np.flatnonzero(np.diff([off_plane(angle) > 0 for angle in grid]))
    rays = [_rays(cone, brentq(off_plane, *grid[k : k + 2], xtol=1e-15), np.copysign(1, z))[0] for k in crossings]
    candidates = [max(ray @ v, 0) * ray for ray in rays] + [face]
    return min(candidates, key=lambda point: np.linalg.norm(point - v))


def _split(cone, v):
    """A complementary pair. Those of three rows are planted on the boundary or wholly inside, clear of any kink."""
    if not isinstance(cone, Exponential | Power):
        return np.stack([project(cone, v), project(cone, v) - v], axis=1)
    s, z = _rays(cone, v[0], np.sign(v[1]))
    if abs(v[2]) > 1:
        return np.outer((s if v[2] > 0 else z) + identity(cone), [v[2] > 0, v[2] < 0])
    return np.stack([(0.3 + abs(v[1])) * s, (0.3 + abs(v[2])) * z], axis=1)


def central_dual(cone, s):
    """Minus the gradient of the cone's barrier, by a complex step."""
    if isinstance(cone, NonNegative):
        return 1 / s
    x, y, *rest = s[:, None] + 1e-30j * np.eye(len(s))
    if isinstance(cone, SecondOrder):
        return np.log(x**2 - y**2 - sum(z**2 for z in rest)).imag / 2e-30
    (z,) = rest
    if isinstance(cone, Exponential):
        return np.log((y * np.log(z / y) - x) * y * z).imag / 1e-30
    a = cone.alpha
    return np.log((x ** (2 * a) * y ** (2 - 2 * a) - z**2) * x ** (1 - a) * y**a).imag / 1e-30


def project(cone, v):
    if isinstance(cone, Exponential | Power):
        return _project_by_search(cone, v)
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
    """For three rows, just some point inside both the cone and its dual."""
    if isinstance(cone, Exponential | Power):
        return np.array([-1.0, 1, 1] if isinstance(cone, Exponential) else [1.0, 1, 0])
    if isinstance(cone, SecondOrder):
        return np.eye(cone.k)[0]
    return pack(np.eye(cone.k)) if isinstance(cone, PSD) else np.ones(cone.k)


def distance(cones, v, dual=False):
    """From `v` to the product of the cones, or of their duals."""
    return np.abs(blockwise(project, cones, -v) if dual else v - blockwise(project, cones, v)).max()


def planted(cones, n, p, rng, rank=None):
    """A problem and its solution. Any vector splits into a slack and a dual that are complementary."""
    m = sum(map(rows, cones))
    root, A, G = rng.normal(size=(n, n if rank is None else rank)), rng.normal(size=(p, n)), rng.normal(size=(m, n))
    x, y, v = rng.normal(size=n), rng.normal(size=p), rng.normal(size=m)
    Q, (s, z) = root @ root.T / n, blockwise(_split, cones, v).T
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
