"""One family, by one solver in one dtype."""

from collections import Counter
from dataclasses import dataclass, replace

import jax

from benchmarks.problems.reliability import (
    classifiers,
    constrained,
    curves,
    programs,
    regressions,
    singular,
    subproblems,
)

_BATCHED = (curves, singular, programs)
_MODULES = (*_BATCHED, regressions, classifiers, constrained, subproblems)
_CHEAPER = 10
"""A batched family is compiled once, and so takes this many times the seeds."""
FAMILIES = {name: family for module in _MODULES for name, family in module.FAMILIES.items()}
SOLVERS = {name: solvers for module in _MODULES for name, solvers in module.SOLVERS.items()}


@dataclass
class Tally:
    family: str
    solver: str
    dtype: str
    seeds: int
    true_successes: int
    false_successes: int
    false_failures: int
    true_failures: int
    is_compiled: bool = True


def jobs() -> list[tuple[str, str, str]]:
    """Family, solver and dtype."""
    dtypes = ("float32", "float64")
    return [(f, s, dtype) for f in FAMILIES for s in SOLVERS[f] for dtype in dtypes]


def run(family: str, solver: str, dtype: str, seeds: int) -> Tally:
    counts = Counter(
        (bool(success), bool(is_right))
        for success, is_right in FAMILIES[family](solver, dtype, range(seeds))
    )
    kinds = ((True, True), (True, False), (False, True), (False, False))
    return Tally(family, solver, dtype, seeds, *(counts[kind] for kind in kinds))


def run_afresh(family: str, solver: str, dtype: str, seeds: int, is_compiled: bool) -> Tally:
    jax.clear_caches()  # Or earlier jobs would have made these calls hot, and filled the memory.
    if any(family in module.FAMILIES for module in _BATCHED):
        found = run(family, solver, dtype, _CHEAPER * seeds)
        return replace(found, seeds=seeds, is_compiled=is_compiled)
    # In this mode of debugging, trjax compiles each solve at once.
    with jax.disable_jit(is_compiled):
        return replace(run(family, solver, dtype, seeds), is_compiled=is_compiled)
