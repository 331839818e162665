"""Problems whose models turn singular: saturating equations, and objectives with symmetries."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial.transform
from jax import Array
from jax.scipy.spatial.transform import Rotation

import trjax

_WITH_ROOT = (jnp.arctan, jnp.tanh, lambda u: u / jnp.sqrt(1 + u * u), jnp.square)
_WITHOUT_ROOT = (jnp.exp, lambda u: 1 / (1 + u * u), lambda u: jnp.arctan(u) + 2, jax.nn.sigmoid)
_PAIRS = np.triu_indices(13, 1)


def _each(solve: Any, *arrays: np.ndarray) -> Any:
    return jax.device_get(jax.jit(lambda: jax.lax.map(lambda row: solve(*row), arrays))())


def _stacked(draw: Any, dtype: str, seeds: Iterable[int]) -> list[np.ndarray]:
    drawn = zip(*(draw(np.random.default_rng(seed)) for seed in seeds), strict=True)
    return [np.stack(column).astype(dtype) for column in drawn]


def _systems(firsts: Any, _: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    """The variables and the equations are both rotated. Any root has u = (0, 1, 1)."""

    def draw(rng: np.random.Generator) -> tuple[Any, ...]:
        left, right = np.linalg.qr(rng.standard_normal((2, 3, 3)))[0]
        return rng.uniform(-8, 8, 3), left, right, rng.integers(len(firsts))

    def equations(x: Array, left: Array, right: Array, kind: Array) -> Array:
        u = right @ x
        first = jax.lax.switch(kind.astype(int), firsts, u[0])
        return left @ jnp.stack([first, u[1] + u[1] ** 3 - 2, u[2] - u[1]])

    arrays = _stacked(draw, dtype, seeds)
    sol = _each(lambda x, *args: trjax.root(equations, x, args), *arrays)
    errors = np.abs(np.einsum("kij,kj->ki", arrays[2], sol.x) - [0, 1, 1]).max(axis=1)
    is_right = (errors < 100 * np.finfo(dtype).eps ** 0.5) & (firsts is _WITH_ROOT)
    return zip(sol.success, is_right, strict=True)


def misalignment(quaternion: Array, points: Array, targets: Array) -> Array:
    return jax.vmap(Rotation.from_quat(quaternion).apply)(points) - targets


def align(solver: str, dtype: str, seeds: Iterable[int]) -> tuple[Any, np.ndarray]:
    """Rotations of noisy points, and the least values by Kabsch's closed form."""
    rotations = scipy.spatial.transform.Rotation

    def draw(rng: np.random.Generator) -> tuple[Any, ...]:
        points, noise = rng.standard_normal((2, 10, 3))
        return points, rotations.from_quat(rng.standard_normal(4)).apply(points) + 0.05 * noise

    def solve(*args: Array) -> trjax.Solution:
        start = np.array([0, 0, 0, 1], dtype)
        if solver == "least_squares":
            return trjax.least_squares(misalignment, start, args)
        return trjax.minimize(lambda *a: 0.5 * jnp.sum(misalignment(*a) ** 2), start, args)

    points, targets = _stacked(draw, dtype, seeds)
    norms = [rotations.align_vectors(*pair)[1] for pair in zip(targets, points, strict=True)]
    return _each(solve, points, targets), 0.5 * np.square(norms)


def _rotations(solver: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    sol, least = align(solver, dtype, seeds)
    return zip(sol.success, sol.value <= 1.001 * least, strict=True)


def lennard_jones(x: Array) -> Array:
    attraction = jnp.sum((x[_PAIRS[0]] - x[_PAIRS[1]]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def _clusters(_: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    """In float64, a minimiser must be curved in all but the six rigid motions, and nearly level."""
    lattice = 1.1 * np.array(list(itertools.product(range(3), range(3), range(2))))[:13]
    starts = _stacked(lambda rng: [lattice + rng.normal(0, 0.1, lattice.shape)], dtype, seeds)
    sol = _each(functools.partial(trjax.minimize, lennard_jones), *starts)
    ends = sol.x.astype(float)
    slopes = np.abs(_each(jax.grad(lennard_jones), ends)).max(axis=(1, 2))
    curvatures = np.linalg.eigvalsh(_each(jax.hessian(lennard_jones), ends).reshape(-1, 39, 39))
    is_right = (slopes < np.finfo(dtype).eps ** 0.5 * curvatures[:, 6]) & (curvatures[:, 0] > -0.01)
    return zip(sol.success, is_right, strict=True)


FAMILIES = {
    "Saturating systems with a root": functools.partial(_systems, _WITH_ROOT),
    "Saturating systems without one": functools.partial(_systems, _WITHOUT_ROOT),
    "Rotations by a quaternion": _rotations,
    "Lennard-Jones clusters": _clusters,
}
SOLVERS = dict(
    zip(FAMILIES, [("root",), ("root",), ("least_squares", "minimize"), ("minimize",)], strict=True)
)
