"""Performance profiles of stored results."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.problems.cutest.records import Record

_WIDEST_RATIO = 1024
_COSTS: dict[str, Callable[[Record], float]] = {
    "Warm time": lambda r: r.time or math.inf,
    "Function evaluations": lambda r: max(1, r.counts["value_evals"]),
}


def draw(records: Sequence[Record], solvers: Sequence[str], path: Path) -> None:
    """Over the problems that every one of the solvers has run."""
    from matplotlib.figure import Figure

    from trjax.plot import performance_profile

    runs = {solver: {r.problem: r for r in records if r.solver == solver} for solver in solvers}
    problems = sorted(set.intersection(*map(set, runs.values())))
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, (title, cost) in zip(figure.subplots(1, 2), _COSTS.items(), strict=True):
        costs = {
            solver: [cost(own[p]) if own[p].solved else math.inf for p in problems]
            for solver, own in runs.items()
        }
        performance_profile(costs, ax=ax)
        ax.set(title=f"{title}, {len(problems)} problems")
        ax.set_xlim(right=min(ax.get_xlim()[1], _WIDEST_RATIO))
    figure.savefig(path, dpi=100)
