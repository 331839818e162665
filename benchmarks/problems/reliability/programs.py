"""Linear and convex quadratic programs with small integer data, and objectives with a pole.

Each answer is planted: a point with its multipliers, a ray, or rows that contradict each other.
The starts have sizes from 1e−16 to 1e8.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from trjax import Status

_SIZE, _EQUALITIES, _INEQUALITIES = 6, 2, 8
KINDS = ("regular", "degenerate", "unbounded", "infeasible")


class Program(NamedTuple):
    """Minimise ½xᵀQx + cᵀx subject to Ax = b, Gx ≥ h and the bounds."""

    start: np.ndarray
    q: np.ndarray
    c: np.ndarray
    a: np.ndarray
    b: np.ndarray
    g: np.ndarray
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    planted: np.ndarray

    def value(self, x: Any) -> Any:
        return x @ self.q @ x / 2 + self.c @ x

    def is_solution(self, x: np.ndarray) -> bool:
        tolerance, x = 10 * np.finfo(x.dtype).eps ** 0.5, x.astype(float)
        violation = max(np.abs(self.a @ x - self.b).max(), (self.h - self.g @ x).max())
        least = self.value(self.planted.astype(float))
        return violation <= tolerance and abs(self.value(x) - least) <= tolerance * (1 + abs(least))


def draw(kind: str, dtype: str, seed: int) -> Program:
    rng = np.random.default_rng(seed)
    x, ray = rng.integers(-3, 4, _SIZE), np.append(rng.integers(-2, 3, _SIZE - 1), 1)
    root, a, g = (rng.integers(-3, 4, (k, _SIZE)) for k in (_SIZE, _EQUALITIES, _INEQUALITIES))
    root[rng.integers(_SIZE + 1) * rng.integers(2) :] = 0
    # The sides are the inequalities, the lower bounds and the upper bounds.
    sides = _INEQUALITIES + 2 * _SIZE
    is_active = rng.permutation(sides) < (10 if kind == "degenerate" else _SIZE - _EQUALITIES)
    is_active[-_SIZE:] &= ~is_active[_INEQUALITIES:-_SIZE]
    duals = is_active * rng.integers(kind == "regular", 4, sides)
    slacks = np.where(is_active, 0, rng.integers(1, 5, sides)).astype(float)
    slacks[_INEQUALITIES:][~is_active[_INEQUALITIES:] & (rng.random(2 * _SIZE) < 0.6)] = np.inf
    if kind == "unbounded":
        for rows in (root, a):
            rows[:, -1] -= rows @ ray
        g *= np.where(g @ ray < 0, -1, 1)[:, None]
        slacks[_INEQUALITIES:][np.append(ray < 0, ray > 0)] = np.inf
    q, identity = root.T @ root, np.eye(_SIZE)
    c = np.vstack([g, identity, -identity]).T @ duals + a.T @ rng.integers(-3, 4, len(a)) - q @ x
    h, below, above = np.split(slacks, [_INEQUALITIES, -_SIZE])
    h = g @ x - h
    if kind == "unbounded":
        c[-1] -= c @ ray + rng.integers(1, 4)
    if kind == "infeasible":
        weights = rng.integers(1, 3, 2)
        g[-1], h[-1] = -weights @ g[:2], rng.integers(1, 4) - weights @ h[:2]
    start = 10 ** rng.uniform(-16, 8) * rng.standard_normal(_SIZE)
    parts = start, q, c, a, a @ x, g, h, x - below, x + above, x
    return Program(*(np.asarray(part, dtype) for part in parts))


@jax.jit
def solve_all(programs: Program) -> trjax.Solution:
    def solve(p: Program) -> trjax.Solution:
        constraints: dict[str, Any] = {
            "equality": lambda x: p.a @ x - p.b,
            "inequality": lambda x: p.g @ x - p.h,
        }
        return trjax.minimize(p.value, p.start, bounds=(p.lower, p.upper), **constraints)

    return jax.lax.map(solve, programs)


def _run(kind: str, _: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    """`UNBOUNDED` and `INFEASIBLE` are claims too, and a failure to make one is a false one."""
    programs = [draw(kind, dtype, seed) for seed in seeds]
    sol = jax.device_get(solve_all(Program(*map(np.stack, zip(*programs, strict=True)))))
    expected = {"unbounded": Status.UNBOUNDED, "infeasible": Status.INFEASIBLE}.get(kind)
    for program, x, status in zip(programs, sol.x, sol.status, strict=True):
        is_claim = status in (Status.CONVERGED, Status.UNBOUNDED, Status.INFEASIBLE)
        if expected is not None:
            yield is_claim, status == expected or not is_claim
        else:
            yield is_claim, program.is_solution(x) and (status == Status.CONVERGED or not is_claim)


@jax.jit
def solve_poles(starts: Any, turns: Any, walls: Any, kinds: Any) -> trjax.Solution:
    """The value falls to −∞ on the constraint, and all the way from any feasible point."""

    def solve(row: Any) -> trjax.Solution:
        start, turn, wall, kind = row

        def slack(x: Any) -> Any:
            return wall - turn[0] @ x

        def value(x: Any) -> Any:
            poles = [jnp.log, lambda s: -1 / s, lambda s: -(s**-0.5)]
            return jax.lax.switch(kind, poles, slack(x)) + jnp.sum((turn[1:] @ x - 1) ** 2)

        return trjax.minimize(value, start, inequality=slack)

    return jax.lax.map(solve, (starts, turns, walls, kinds))


def draw_pole(dtype: str, seed: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0] if seed % 2 else np.eye(3)
    start = 3 * rng.standard_normal(3)
    wall = turn[0] @ start + 10 ** rng.uniform(-1, 1)
    return *(np.asarray(part, dtype) for part in (start, turn, wall)), np.int32(seed % 3)


def _poles(_: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    drawn = zip(*(draw_pole(dtype, seed) for seed in seeds), strict=True)
    for success in solve_poles(*map(np.stack, drawn)).success.tolist():
        yield success, False


FAMILIES = {f"LPs and QPs, {kind}": functools.partial(_run, kind) for kind in KINDS}
FAMILIES["A pole on a constraint"] = _poles
SOLVERS = dict.fromkeys(FAMILIES, ("minimize",))
