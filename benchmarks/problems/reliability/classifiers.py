"""Logistic regressions: on raw features, and on classes so separable that no minimiser exists."""

import functools
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from benchmarks.problems.reliability import methods

_ROWS, _COLUMNS = 120, 4


def _loss(x: Array, signed: Array) -> Array:
    return jnp.sum(jax.nn.softplus(-signed @ x))


def _features(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    features = np.column_stack([np.ones(_ROWS), rng.standard_normal((_ROWS, _COLUMNS - 1))])
    return features, features @ rng.uniform(-0.7, 0.7, _COLUMNS)


def _least_loss(signed: np.ndarray) -> float:
    """By Newton's method in an orthonormal basis."""
    basis, z = np.linalg.qr(signed / np.abs(signed).max(axis=0))[0], np.zeros(_COLUMNS)
    for _ in range(30):
        p = scipy.special.expit(-basis @ z)
        z += np.linalg.solve(basis.T * (p * (1 - p)) @ basis, basis.T @ p)
    return np.logaddexp(0, -basis @ z).sum()


def _raw(method: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    eps = float(np.finfo(dtype).eps)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        features, odds = _features(rng)
        labels = np.sign(odds + rng.logistic(size=_ROWS))
        features[:, 1] += min(0.2 / eps, 1e9) ** rng.uniform()
        signed = (labels[:, None] * features * 10 ** rng.uniform(-2, 4, _COLUMNS)).astype(dtype)
        sol = methods.solve(method, _loss, None, np.zeros(_COLUMNS, dtype), (signed,))
        found = np.logaddexp(0, -signed.astype(float) @ np.asarray(sol.x, float)).sum()
        yield bool(sol.success), found <= (1 + eps**0.375) * _least_loss(signed.astype(float))


def _separable(
    is_partial: bool, method: str, dtype: str, seeds: Iterable[int]
) -> Iterator[tuple[bool, bool]]:
    for seed in seeds:
        rng = np.random.default_rng(seed)
        features, odds = _features(rng)
        labels = np.sign(odds + is_partial * rng.logistic(size=_ROWS))
        if is_partial:
            # A category whose members all share a label. It has a column, or is the baseline.
            is_member = np.arange(_ROWS) < rng.integers(2, 20)
            labels[is_member] = 1
            features[:, -1] = is_member ^ bool(rng.integers(2))
        features[:, 1:3] *= 10 ** rng.uniform(-1, 3, 2)
        signed = (labels[:, None] * features).astype(dtype)
        sol = methods.solve(method, _loss, None, np.zeros(_COLUMNS, dtype), (signed,))
        yield bool(sol.success), False


FAMILIES = {
    "Logistic, raw features": _raw,
    "Logistic, separable": functools.partial(_separable, False),
    "Logistic, one pure category": functools.partial(_separable, True),
}
SOLVERS = dict.fromkeys(FAMILIES, tuple(methods.MINIMISERS))
