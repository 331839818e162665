"""The wait for a first answer from the default call, each time in a new process."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import trjax
from benchmarks.harness.markdown import duration, number, table
from benchmarks.harness.timing import timed
from benchmarks.harness.worker import Worker
from benchmarks.kernels.calls.first import rosenbrock
from benchmarks.problems.control.problems import PROBLEMS

Solve = Callable[[Any], Any]

_ROUNDS, _CALLS, _INTERVALS, _TURNS = 5, 200, 320, 2000
START, _TIMES = np.array([-1.2, 1, -1.2, 1]), np.linspace(0, 4, 50)
_PEER = "`optax.lbfgs` on Rosenbrock"


def with_optax(start: Any) -> Any:
    optimiser = optax.lbfgs()

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        extras = {"value": value, "grad": grad, "value_fn": rosenbrock}
        updates, state = optimiser.update(grad, state, x, **extras)
        return x + updates, state

    def goes_on(carry: Any) -> Any:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | (jnp.max(abs(grad)) > 1e-6)

    return jax.lax.while_loop(goes_on, step, (start, optimiser.init(start)))[0]


def _ringing(p: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * _TIMES) * xp.cos(p[2] * _TIMES + p[3])


def _fit() -> Solve:
    data = _ringing([2, 0.7, 3, 0.2], np) + np.random.default_rng(0).normal(0, 0.01, len(_TIMES))
    return partial(trjax.least_squares, lambda p: _ringing(p) - data)


def _hs71() -> Solve:
    return partial(
        trjax.minimize,
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        bounds=(1, 5),
        equality=lambda x: x @ x - 40,
        inequality=lambda x: jnp.prod(x) - 25,
    )


def _cart_pole() -> Solve:
    return partial(
        trjax.minimize,
        lambda x: PROBLEMS[0].value(jnp, x, _INTERVALS),
        bounds=PROBLEMS[0].bounds(_INTERVALS),
        equality=lambda x: PROBLEMS[0].defects(jnp, x, _INTERVALS),
    )


def _pendulum() -> Solve:
    def misfit(p: Any) -> Any:
        def turn(state: Any, _: None) -> Any:
            angle, spin = state
            return state + 0.005 * jnp.array([spin, -p[0] * jnp.sin(angle) - p[1] * spin]), angle

        return jax.lax.scan(turn, jnp.array([p[2], 0]), length=_TURNS)[1] - data

    times = 0.005 * np.arange(_TURNS)
    data = np.exp(-0.15 * times) * np.cos(1.38 * times)
    return partial(trjax.least_squares, misfit)


_SOLVES: dict[str, tuple[Solve, np.ndarray]] = {
    "Rosenbrock, 4 variables": (partial(trjax.minimize, rosenbrock), START),
    "A fit of 4 parameters": (_fit(), np.array([1, 1, 2.7, 0])),
    "Hock and Schittkowski's problem 71": (_hs71(), np.array([1.0, 5, 5, 1])),
    "Control by collocation, 1,605 variables": (_cart_pole(), PROBLEMS[0].start(_INTERVALS)),
    "A fit through a `scan` of 2,000 steps": (_pendulum(), np.array([1.8, 0.2, 0.9])),
}


def _waits(name: str, is_jitted: bool, calls: int) -> np.ndarray:
    """The time that has passed at the end of each call."""
    solve, start = _SOLVES.get(name, (with_optax, START))
    solve = jax.jit(solve) if is_jitted else solve
    jax.devices()
    runs = [timed(lambda: jax.block_until_ready(solve(start))) for _ in range(calls)]
    assert all(np.allclose(found, 1) if name == _PEER else found.success for found, _ in runs)
    return np.cumsum([seconds for _, seconds in runs])


def _in_new_process(name: str, is_jitted: bool = True, calls: int = 1) -> np.ndarray:
    with Worker(preload=["jax"]) as worker:
        return worker.call(_waits, name, is_jitted, calls)


def report() -> list[str]:
    rows = []
    for name in _SOLVES:
        rounds = [
            (_in_new_process(_PEER)[0], _in_new_process(name, False)[0]) for _ in range(_ROUNDS)
        ]
        peer, plain = map(median, zip(*rounds, strict=True))
        jitted, repeated = (_in_new_process(name, flag, _CALLS) for flag in (True, False))
        ratios = median(b / a for a, b in rounds), jitted[0] / peer, max(repeated / jitted)
        rows.append([name, duration(peer), duration(plain), *map(number, ratios)])
    header = ["Problem", "`optax.lbfgs`", "A plain call", "Ratio", "Under `jit`", "Repeated"]
    return [
        "## The first answer",
        f"The ratios are to {_PEER}, jitted. A plain call's is the median of {_ROUNDS} rounds. The "
        f"last column is the most by which up to {_CALLS} plain calls exceed as many under `jit`.",
        table(header, rows),
    ]
