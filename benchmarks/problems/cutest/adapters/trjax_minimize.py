"""`trjax.minimize` or `trjax.least_squares`, compiled as a whole or called plainly."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.timing import compile_ahead
from benchmarks.problems.cutest.records import COUNTS
from benchmarks.problems.cutest.task import Outcome, Prepared, Task


def prepare(
    task: Task,
    options: Callable[[ModuleType], dict[str, Any]] = lambda _: {},
    is_plain: bool = False,
) -> Prepared:
    """Solve to the task's `gtol`. `options(trjax)` gives further or overriding keywords.

    A plain call's time is that to its first answer, with tracing and whatever it compiles.
    """
    # Imported late, so that the peers and the report run whatever state trjax is in.
    import trjax

    given = {name: getattr(task.problem, name) for name in ("bounds", "equality", "inequality")}
    keywords = {"gtol": task.solver_gtol, **given, **options(trjax)}

    def minimize(x0: jax.Array) -> tuple[Any, ...]:
        if task.problem.residual is None:
            solution = trjax.minimize(task.problem.fun, x0, **keywords)
        else:
            solution = trjax.least_squares(task.problem.residual, x0, **keywords)
        counts = (getattr(solution.stats, name) for name in COUNTS)
        numbers = jnp.stack([solution.success, solution.status, *counts])
        if not task.problem.has_constraints:
            return solution.x, numbers
        multipliers = (solution.multipliers.equality, solution.multipliers.inequality)
        return solution.x, numbers, jnp.concatenate(jax.tree.leaves(multipliers))

    def read(result: tuple[Any, ...]) -> Outcome:
        success, status, *counts = result[1].tolist()
        named = dict(zip(COUNTS, counts, strict=True))
        return Outcome(
            np.asarray(result[0]),
            bool(success),
            trjax.Status(status).name,
            named,
            *map(np.asarray, result[2:]),
        )

    if is_plain:
        return Prepared(lambda: jax.block_until_ready(minimize(task.problem.x0)), 0.0, read)
    compiled = compile_ahead(minimize, task.problem.x0)
    return Prepared.from_compiled(compiled, task.problem.x0, read)
