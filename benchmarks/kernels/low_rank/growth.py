"""How the time and memory of `LowRankExact` grow with n, beside a plain pass over the factors."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

import trjax
from benchmarks.harness.markdown import duration, mark, number, table
from benchmarks.harness.memory import working_bytes
from benchmarks.harness.timing import compile_ahead, dispatch_synchronously, timed

_SIZES = (100_000, 300_000, 1_000_000)
_RANK = 10
_ROUNDS = 7
_PASS = "plain pass"


class _Cost(NamedTuple):
    seconds: float
    bytes: int
    """Of the factors too, since a plain pass has next to none of its own."""
    iterations: int | None


def report(seed: int) -> list[str]:
    dispatch_synchronously()
    costs = {n: _measure(n, seed) for n in _SIZES}
    rows = [
        [
            *(name, n, number(cost.iterations), duration(cost.seconds)),
            number(cost.seconds / by_name[_PASS].seconds),
            f"{cost.bytes / 1e6:.1f} MB",
            f"{cost.bytes / (8 * n):.1f}",
        ]
        for n, by_name in costs.items()
        for name, cost in by_name.items()
    ]
    return [
        "## Growth with n",
        (
            f"An indefinite problem with {_RANK} factors whose solution is on the boundary, solved "
            f"to working precision: the best of {_ROUNDS} interleaved rounds. The plain pass is "
            "Vᵀg. Memory is the factors plus XLA's temporaries and outputs."
        ),
        table(["Call", "n", "Iterations", "Time", "In passes", "Memory", "In vectors"], rows),
        f"From n = {_SIZES[0]} to {_SIZES[-1]}, each grows by these factors:",
        _growth_table(costs[_SIZES[0]], costs[_SIZES[-1]]),
    ]


def _growth_table(small: dict[str, _Cost], large: dict[str, _Cost]) -> str:
    time = {name: large[name].seconds / small[name].seconds for name in small}
    # Rounded, because a few bytes of scalars shouldn't decide the comparison.
    memory = {name: round(large[name].bytes / small[name].bytes, 1) for name in small}
    rows = [
        [name]
        + [
            cell
            for factor in (time, memory)
            for cell in (
                f"{factor[name]:.1f}",
                "-" if name == _PASS else mark(factor[name] <= factor[_PASS]),
            )
        ]
        for name in small
    ]
    return table(["Call", "Time", "At most the pass's", "Memory", "At most the pass's"], rows)


def _measure(n: int, seed: int) -> dict[str, _Cost]:
    rng = np.random.default_rng(seed)
    # With columns of about unit length, the spectrum and so the iterations hardly depend on n.
    factors, grad, diagonal = jax.device_put(
        (
            rng.standard_normal((n, _RANK)) / math.sqrt(n),
            rng.standard_normal(n) / math.sqrt(n),
            rng.uniform(0.5, 2, n),
        )
    )
    weights = jax.device_put(np.linspace(-5, 5, _RANK))
    jobs = {
        _PASS: (lambda factors, grad: grad @ factors, (factors, grad)),
        "scalar diagonal": (_solve, (trjax.LowRank(diagonal[0], factors, weights), grad)),
        "general diagonal": (_solve, (trjax.LowRank(diagonal, factors, weights), grad)),
    }
    calls = {name: (compile_ahead(f, *args).call, args) for name, (f, args) in jobs.items()}
    rounds = [{name: _cost(*job) for name, job in calls.items()} for _ in range(_ROUNDS)]
    best = {name: min(costs[name] for costs in rounds) for name in calls}
    return {name: cost._replace(bytes=cost.bytes + factors.nbytes) for name, cost in best.items()}


def _solve(hessian: trjax.LowRank, grad: jax.Array) -> trjax.Step:
    return trjax.solve_subproblem(hessian, grad, 0.2)


def _cost(call: Any, args: tuple[Any, ...]) -> _Cost:
    result, seconds = timed(lambda: jax.block_until_ready(call(*args)))
    if not isinstance(result, trjax.Step):
        return _Cost(seconds, working_bytes(call), None)
    if not result.success:
        raise RuntimeError(f"The solve failed, so its time means nothing: {result.message}")
    return _Cost(seconds, working_bytes(call), int(result.stats.iterations))
