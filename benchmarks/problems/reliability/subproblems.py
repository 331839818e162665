"""Seeded families of trust-region subproblems, judged in 60 digits on the data as rounded.

A family maps a solver's name, a dtype's name and some seeds to a pair for each seed: whether the
solver reported success, and whether its answer is right. float64 needs `jax_enable_x64`.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import trjax

DIGITS = 60
VALUE_RTOL = {"float32": 5e-3, "float64": 2e-6}
SMALL, LARGE, RANK = 8, 300, 3
"""Few shapes, so that few programs compile. Above 256 variables `GLTR` stores no basis."""

precise = np.vectorize(lambda x: mpmath.mpf(float(x)), otypes=[object])


class Instance(NamedTuple):
    hessian: Any
    """A diagonal, a matrix, a `LowRank` or a `Penalty`."""
    grad: np.ndarray
    radius: float
    norm: Any = None


def least_value(values: np.ndarray, pull: np.ndarray, radius: Any) -> tuple[Any, Any]:
    """The optimal value and multiplier in an eigenbasis, by bisection on the dual problem."""
    nil = mpmath.mpf(10) ** (12 - DIGITS)
    values = np.where(abs(values) > nil * max(abs(values)), values, 0)
    pole, seen = max(-min(values), 0), abs(pull) > nil * max(abs(pull))
    gaps, squares = values[seen] + pole, pull[seen] ** 2
    if all(gaps > 0) and sum(squares / gaps**2) <= radius**2:
        return -sum(squares / gaps) / 2 - (pole * radius**2 / 2 if pole else 0), pole
    if mpmath.isinf(radius):
        return -mpmath.inf, pole
    high = mpmath.sqrt(sum(squares)) / radius
    low = high * nil
    # The dual function is flat at its maximum, so half the digits of a double are enough.
    for _ in range(36):
        middle = mpmath.sqrt(low * high)
        is_long = sum(squares / (gaps + middle) ** 2) > radius**2
        low, high = (middle, high) if is_long else (low, middle)
    return -sum(squares / (gaps + high)) / 2 - (pole + high) * radius**2 / 2, pole + high


def precise_matrix(form: Any, size: int) -> np.ndarray:
    if isinstance(form, trjax.LowRank):
        factors = precise(form.factors)
        diagonal = precise(np.broadcast_to(form.diagonal, size))
        return np.diag(diagonal) + (factors * precise(form.weights)) @ factors.T
    if isinstance(form, trjax.Penalty):
        jacobian = precise(form.jacobian)
        return precise(form.hessian) + jacobian.T @ jacobian / precise(form.mu)
    return precise(form) if form.ndim == 2 else np.diag(precise(form))


def as_array(matrix: mpmath.matrix) -> np.ndarray:
    return np.array(matrix.tolist(), object)


@mpmath.workdps(DIGITS)
def is_right(instance: Instance, step: trjax.Step) -> bool:
    """Whether the step is feasible, and both its true and its reported value are optimal."""
    hessian, grad, radius, norm = instance
    rtol, size = VALUE_RTOL[grad.dtype.name], len(grad)
    g, p, radius = precise(grad), precise(np.asarray(step.p)), mpmath.mpf(float(radius))
    is_penalty = isinstance(hessian, trjax.Penalty)
    if is_penalty:
        g = g + precise(hessian.jacobian).T @ precise(hessian.residual) / precise(hessian.mu)
    if isinstance(hessian, np.ndarray) and hessian.ndim == 1:
        values, pull, y = precise(hessian), g, p
    else:
        matrix = precise_matrix(hessian, size)
        if norm is not None:
            root = mpmath.cholesky(mpmath.matrix(precise_matrix(norm, size).tolist()))
            inverse = as_array(root**-1)
            matrix, g, p = inverse @ matrix @ inverse.T, inverse @ g, as_array(root).T @ p
        values, vectors = map(as_array, mpmath.eigsy(mpmath.matrix(matrix.tolist())))
        values, pull, y = values[:, 0], vectors.T @ g, vectors.T @ p
    best, multiplier = least_value(values, pull, radius)
    if mpmath.isinf(best):
        return step.status == trjax.Status.UNBOUNDED
    if is_penalty:
        # Rounding even the exact step would spoil its value, so it is judged by its distance.
        exact = -pull / (values + multiplier)
        is_optimal = sum((y - exact) ** 2) <= rtol * sum(exact**2)
    else:
        is_optimal = pull @ y + values @ y**2 / 2 <= best * (1 - rtol)
    underflow = float(np.finfo(grad.dtype).tiny) / rtol
    is_reported = abs(float(step.value) - best) <= rtol * abs(best) + underflow
    return bool(is_optimal and is_reported and y @ y <= (1 + rtol) * radius**2)


def solve(instance: Instance, solver: str) -> trjax.Step:
    hessian, grad, radius, norm = instance
    if isinstance(hessian, np.ndarray):
        hessian = jax.tree_util.Partial(jnp.matmul if hessian.ndim == 2 else jnp.multiply, hessian)
    return trjax.solve_subproblem(hessian, grad, radius, solver=getattr(trjax, solver)(), norm=norm)


def rotation(rng: np.random.Generator, size: int = SMALL) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def in_basis(basis: np.ndarray, values: np.ndarray, pull: np.ndarray, radius: float) -> Instance:
    matrix = (basis * values) @ basis.T
    return Instance((matrix + matrix.T) / 2, basis @ pull, radius)


def wide_spectrum(rng: np.random.Generator, eps: float, size: int) -> np.ndarray:
    return np.geomspace(1, eps ** -rng.choice([rng.uniform(0.3, 1), 1]), size)


def gradient(rng: np.random.Generator, size: int) -> np.ndarray:
    """Zero, orthogonal to the first eigenvector, or general."""
    kept = np.arange(size) >= rng.choice([size, 1, 0])
    return kept * rng.standard_normal(size) * 10 ** rng.uniform(-2, 1)


def small_negative(rng: np.random.Generator, eps: float, size: int, rotated: bool) -> Instance:
    values = wide_spectrum(rng, eps, size)
    values[0] = -(10 ** rng.uniform(-2, 0))
    pull, radius = gradient(rng, size), 10 ** rng.uniform(-1, 2)
    if size == LARGE:
        return Instance(values, pull, radius)
    basis = rotation(rng) if rotated else rng.permutation(np.eye(size))
    return in_basis(basis, values, pull, radius)


def far_radius(rng: np.random.Generator, eps: float) -> Instance:
    basis = rotation(rng) if rng.integers(2) else rng.permutation(np.eye(SMALL))
    values = np.geomspace(1, eps ** -rng.uniform(0.1, 1), SMALL)
    radius = rng.choice([1e3, 1e6, 1e12, 1e30, np.inf])
    return in_basis(basis, values, rng.standard_normal(SMALL), radius)


def singular(rng: np.random.Generator, eps: float) -> Instance:
    """Small integers keep it exactly singular, with the gradient in its range."""
    factor = rng.integers(-3, 4, (SMALL, rng.integers(1, SMALL - 2))).astype(float)
    matrix = factor @ factor.T
    grad = matrix @ rng.integers(-2, 3, SMALL) * rng.choice([0, 1, 1, 1])
    return Instance(matrix, grad, rng.choice([0.1, 10, 1e3]))


def benign(rng: np.random.Generator, eps: float, size: int, convex: bool) -> Instance:
    values = np.sort(10 ** rng.uniform(-1, 1, size))
    values -= 0 if convex else rng.choice([0, 1])
    pull, radius = gradient(rng, size), 10 ** rng.uniform(-1, 2)
    if size == LARGE:
        return Instance(values, pull, radius)
    return in_basis(rotation(rng), values, pull, radius)


def units(rng: np.random.Generator, eps: float, convex: bool) -> Instance:
    """The units of H, g and p each span 1e±25, and those of the value don't overflow."""
    hessian, grad, radius, _ = benign(rng, eps, SMALL, convex)
    curvature = rng.uniform(-25, 25)
    length = rng.uniform(max(-25, -25 - curvature), min(25, (25 - curvature) / 2))
    radius = rng.choice([10**length * radius, np.inf]) if convex else 10**length * radius
    return Instance(10**curvature * hessian, 10 ** (curvature + length) * grad, radius)


def low_rank(
    rng: np.random.Generator, eps: float, parallel: bool, scalar: bool, normed: bool
) -> Instance:
    """Nearly parallel factors have large weights of opposite sign, which leave their difference."""

    def draw(diagonal: Any, size: float) -> trjax.LowRank:
        factors = rng.standard_normal((SMALL, RANK)) / SMALL**0.5
        weights = size * rng.uniform(-1, 1, RANK)
        if parallel:
            angle = eps ** rng.uniform(0.1, 0.7)
            factors[:, 1] = factors[:, 0] + angle * factors[:, 1]
            weights[:2] = weights[0] / angle, -weights[0] / angle
        lengths = 10 ** rng.uniform(-5, 5, RANK)
        return trjax.LowRank(diagonal, factors * lengths, weights / lengths**2)

    diagonal = np.float64(1) if scalar else 10 ** rng.uniform(-1, 1, SMALL)
    norm = draw(rng.uniform(1, 3, SMALL), 0.1) if normed else None
    return Instance(draw(diagonal, 4), gradient(rng, SMALL), 10 ** rng.uniform(-1, 2), norm)


def penalty(rng: np.random.Generator, eps: float, unlike: bool) -> Instance:
    """Rows of unlike size, of which one may repeat another, and a B that may be graded too."""
    sizes = eps ** -rng.uniform(0, unlike, RANK)
    jacobian = rng.standard_normal((RANK, SMALL)) * sizes[:, None]
    residual = rng.standard_normal(RANK) * sizes * rng.choice([0, 0.1])
    if rng.integers(2):
        jacobian[2], residual[2] = 2 * jacobian[0], 2 * residual[0]
    matrix = in_basis(rotation(rng), rng.uniform(-1, 5, SMALL), np.zeros(SMALL), 1).hessian
    if unlike and rng.integers(2):
        matrix = np.diag(rng.permutation(wide_spectrum(rng, eps, SMALL)))
        jacobian *= np.eye(SMALL)[[0, 1, 0]]
    hessian = trjax.Penalty(matrix, jacobian, residual, np.float64(10 ** rng.uniform(-8, 0)))
    return Instance(hessian, rng.standard_normal(SMALL), 10 ** rng.uniform(-1, 2))


def draw_instance(draw: Callable[..., Instance], dtype: str, seed: int) -> Instance:
    instance = draw(np.random.default_rng(seed), float(np.finfo(dtype).eps))
    return jax.tree.map(lambda part: np.asarray(part, dtype), instance)


def run(
    draw: Callable[..., Instance], solver: str, dtype: str, seeds: Iterable[int]
) -> Iterator[tuple[bool, bool]]:
    for seed in seeds:
        instance = draw_instance(draw, dtype, seed)
        step = solve(instance, solver)
        yield bool(step.success), is_right(instance, step)


GENERAL = ("MoreSorensen", "GLTR", "IPSSM")
EVERY = (*GENERAL, "CGPC")
bind = functools.partial

_TABLE: dict[str, tuple[Callable[..., Instance], tuple[str, ...]]] = {
    "benign": (bind(benign, size=SMALL, convex=False), GENERAL),
    "benign, convex": (bind(benign, size=SMALL, convex=True), EVERY),
    "benign, large": (bind(benign, size=LARGE, convex=False), GENERAL),
    "singular": (singular, EVERY),
    "small negative, diagonal": (bind(small_negative, size=SMALL, rotated=False), EVERY),
    "small negative, rotated": (bind(small_negative, size=SMALL, rotated=True), EVERY),
    "small negative, large": (bind(small_negative, size=LARGE, rotated=False), EVERY),
    "far radius": (far_radius, EVERY),
    "units": (bind(units, convex=False), GENERAL),
    "units, convex": (bind(units, convex=True), EVERY),
    **{
        f"low rank, {factors}, {shape}": (
            bind(low_rank, parallel=factors == "parallel", scalar=scalar, normed=normed),
            ("LowRankExact",),
        )
        for factors in ("benign", "parallel")
        for shape, scalar, normed in [
            ("scalar", True, False),
            ("diagonal", False, False),
            ("norm", False, True),
        ]
    },
    "penalty, benign": (bind(penalty, unlike=False), ("PenaltyExact",)),
    "penalty, unlike rows": (bind(penalty, unlike=True), ("PenaltyExact",)),
}

FAMILIES: dict[str, Callable[[str, str, Iterable[int]], Iterator[tuple[bool, bool]]]] = {
    name: bind(run, draw) for name, (draw, _) in _TABLE.items()
}
SOLVERS: dict[str, tuple[str, ...]] = {name: solvers for name, (_, solvers) in _TABLE.items()}
