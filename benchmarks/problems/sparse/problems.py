"""The problems as a user would write them: plain residuals that index into their variables."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation

GRAPHS = ("intel", "manhattan", "city10000", "sphere2500")
BUNDLE = "ladybug-49"


class Problem(NamedTuple):
    residual: Callable[[Any, Array], Any]
    start: Any
    measurements: np.ndarray


class Graph(NamedTuple):
    """A pose is (x, y, angle), or a position and a quaternion (x, y, z, w)."""

    poses: np.ndarray
    edges: np.ndarray
    measurements: np.ndarray
    roots: np.ndarray
    """R for each edge, where RᵀR is its information matrix."""


def load(folder: Path, name: str) -> Problem:
    if name == BUNDLE:
        return bundle_problem(folder / f"{name}.txt")
    return graph_problem(read_graph(folder / f"{name}.g2o"))


def read_graph(path: Path) -> Graph:
    lines = [line.split() for line in path.read_text().splitlines() if line]
    poses = np.array([line[2:] for line in lines if line[0].startswith("VERTEX")], float)
    table = np.array([line[1:] for line in lines if line[0].startswith("EDGE")], float)
    stored, free = (3, 3) if table.shape[1] == 11 else (7, 6)
    edges, measurements = table[:, :2].astype(int), table[:, 2 : 2 + stored]
    information = np.zeros((len(table), free, free))
    information[:, *np.triu_indices(free)] = table[:, 2 + stored :]
    roots = np.linalg.cholesky(information.swapaxes(1, 2)).swapaxes(1, 2)
    return Graph(poses if len(poses) else _chained(edges, measurements), edges, measurements, roots)


def _chained(edges: np.ndarray, measurements: np.ndarray) -> np.ndarray:
    is_odometry = edges[:, 1] == edges[:, 0] + 1
    _, firsts = np.unique(edges[is_odometry, 0], return_index=True)
    steps = measurements[is_odometry][firsts]
    angles = np.append(0, np.cumsum(steps[:, 2]))
    places = np.append(0, np.cumsum((steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * angles[:-1])))
    return np.stack([places.real, places.imag, angles], axis=1)


def generated_graph(size: int) -> Graph:
    """A sweep to and fro over a square, with a loop closed at every third pose."""
    rng, side = np.random.default_rng(0), round(size**0.5)
    row, column = np.divmod(np.arange(size), side)
    places = np.where(row % 2, side - 1 - column, column) + 1j * row
    angles, later = np.pi * (row % 2), np.arange(side, size, 3)
    beside = later - 2 * column[later] - 1
    first, second = np.append(np.arange(size - 1), beside), np.append(np.arange(1, size), later)
    moves = (places[second] - places[first]) * np.exp(-1j * angles[first])
    exact = np.stack([moves.real, moves.imag, angles[second] - angles[first]], axis=1)
    poses = np.stack([places.real, places.imag, angles], axis=1) + rng.normal(0, 0.2, (size, 3))
    roots = np.broadcast_to(np.eye(3) / 0.02, (len(first), 3, 3))
    return Graph(poses, np.stack([first, second], 1), rng.normal(exact, 0.02), roots)


def graph_problem(graph: Graph, on_manifold: bool = False) -> Problem:
    """Without `Pose`, a rotation in space is a plain rotation vector."""
    poses = graph.poses
    error = _planar_error if poses.shape[1] == 3 else _spatial_error
    if poses.shape[1] == 7 and not on_manifold:
        poses = np.hstack([poses[:, :3], Rotation.from_quat(poses[:, 3:]).as_rotvec()])
    first, second = graph.edges.T

    def residual(free: Array, measurements: Array) -> Array:
        x = jnp.concatenate([jnp.asarray(poses[:1], free.dtype), free])
        errors = jax.vmap(error)(x[first], x[second], measurements)
        return jnp.einsum("eij,ej->ei", graph.roots.astype(free.dtype), errors)

    return Problem(residual, poses[1:], graph.measurements)


def _turned_back(angle: Array, v: Array) -> Array:
    c, s = jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([c * v[0] + s * v[1], c * v[1] - s * v[0]])


def _planar_error(a: Array, b: Array, z: Array) -> Array:
    u = _turned_back(z[2], _turned_back(a[2], b[:2] - a[:2]) - z[:2])
    half = ((b[2] - a[2] - z[2] + jnp.pi) % (2 * jnp.pi) - jnp.pi) / 2
    is_small = jnp.abs(half) < 1e-3
    safe = jnp.where(is_small, 1, half)
    along = jnp.where(is_small, 1 - half**2 / 3, safe / jnp.tan(safe))
    return jnp.stack([along * u[0] + half * u[1], along * u[1] - half * u[0], 2 * half])


def _quaternion(rotation: Array) -> Array:
    angle = jnp.sqrt(jnp.sum(rotation**2) + 1e-20)
    return jnp.append(jnp.sin(angle / 2) / angle * rotation, jnp.cos(angle / 2))


def _rotated(q: Array, v: Array) -> Array:
    twist = 2 * jnp.cross(q[:3], v)
    return v + q[3] * twist + jnp.cross(q[:3], twist)


def _inverse(q: Array) -> Array:
    return jnp.append(-q[:3], q[3])


def _times(p: Array, q: Array) -> Array:
    vector = p[3] * q[:3] + q[3] * p[:3] + jnp.cross(p[:3], q[:3])
    return jnp.append(vector, p[3] * q[3] - jnp.sum(p[:3] * q[:3]))


def _spatial_error(a: Array, b: Array, z: Array) -> Array:
    start, end = (p[3:] if len(p) == 7 else _quaternion(p[3:]) for p in (a, b))
    back, undo = _inverse(start), _inverse(z[3:] / jnp.linalg.norm(z[3:]))
    t = _rotated(undo, _rotated(back, b[:3] - a[:3]) - z[:3])
    q = _times(undo, _times(back, end))
    sine = jnp.sqrt(jnp.sum(q[:3] ** 2) + 1e-20)
    half = jnp.arctan(sine / q[3])
    rotation = 2 * half / sine * q[:3]
    is_small = jnp.abs(half) < 1e-3
    safe = jnp.where(is_small, 1, half)
    bend = jnp.where(is_small, 1 / 12, (1 - safe / jnp.tan(safe)) / (4 * safe**2))
    swept = jnp.cross(rotation, t)
    return jnp.concatenate([t - swept / 2 + bend * jnp.cross(rotation, swept), rotation])


def bundle_problem(path: Path) -> Problem:
    numbers = np.array(path.read_text().split(), float)
    cameras, _, seen = numbers[:3].astype(int)
    table, rest = numbers[3 : 3 + 4 * seen].reshape(-1, 4), numbers[3 + 4 * seen :]
    camera_of, point_of = table[:, :2].astype(int).T

    def project(camera: Array, point: Array) -> Array:
        moved = _rotated(_quaternion(camera[:3]), point) + camera[3:6]
        p = -moved[:2] / moved[2]
        square = jnp.sum(p**2)
        return camera[6] * (1 + square * (camera[7] + camera[8] * square)) * p

    def residual(x: dict[str, Array], pixels: Array) -> Array:
        return jax.vmap(project)(x["cameras"][camera_of], x["points"][point_of]) - pixels

    start = {
        "cameras": rest[: 9 * cameras].reshape(-1, 9),
        "points": rest[9 * cameras :].reshape(-1, 3),
    }
    return Problem(residual, start, table[:, 2:])
