"""Planar pose graphs and a small bundle adjustment."""

import jax.numpy as jnp
import numpy as np


def between(poses, first, second):
    a, b = poses[first], poses[second]
    c, s, (x, y, angle) = jnp.cos(a[:, 2]), jnp.sin(a[:, 2]), (b - a).T
    return jnp.stack([c * x + s * y, c * y - s * x, angle], axis=1)


def survey(side, reaches, seed=0, noise=0.02):
    """A sweep to and fro over a square: the true poses, edges, measurements, and the odometry."""
    rng, size = np.random.default_rng(seed), side**2
    row, column = np.divmod(np.arange(size), side)
    places = np.where(row % 2, side - 1 - column, column) + 1j * row
    truth = np.stack([places.real, places.imag, np.pi * (row % 2)], axis=1)
    gaps = np.abs(places[:, None] - places[None, :])
    near = np.nonzero(np.triu(np.isin(np.round(gaps**2), reaches), 2))
    edges = np.append([range(size - 1), range(1, size)], near, axis=1)
    measured = rng.normal(between(truth, *edges), noise)
    steps = measured[: size - 1]
    angles = np.append(0, np.cumsum(steps[:, 2]))
    drifted = np.append(0, np.cumsum((steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * angles[:-1])))
    return truth, edges, measured, np.stack([drifted.real, drifted.imag, angles], axis=1)


def scene(points, cameras=6, seed=0, depth=(4, 8)):
    """A residual, its true variables, a start and the pixels. Two cameras have a prior."""
    rng = np.random.default_rng(seed)
    point_of, camera_of = np.nonzero(rng.random((points, cameras)).argsort(1) < 4)
    places = np.append(rng.normal(size=(points, 2)), np.ones((points, 1)), axis=1)
    lenses = np.tile([0, 0, 0, 0, 0, 0, 500.0], (cameras, 1))
    lenses[:, :6] = rng.normal(0, [0.1] * 3 + [1] * 3, (cameras, 6)) * [1, 1, 1, 1, 1, 0.3]
    truth = {"cameras": lenses, "points": places * [0.3, 0.3, 1] * rng.uniform(*depth, (points, 1))}

    def project(x):
        lens, place = x["cameras"][camera_of], x["points"][point_of]
        turned = place + jnp.cross(lens[:, :3], place) + lens[:, 3:6]
        return lens[:, 6:] * turned[:, :2] / turned[:, 2:]

    def residual(x, pixels):
        return project(x) - pixels, 100 * (x["cameras"][:2] - lenses[:2].astype(pixels.dtype))

    start = {name: part * rng.normal(1, 0.02, part.shape) for name, part in truth.items()}
    return residual, truth, start, rng.normal(project(truth), 0.5)
