"""All that is worked out once for a pattern, and the factor that results."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..sparse.indexing import take
from ..sparse.pattern import Entries
from . import numeric
from .ordering import nested_dissection
from .program import Program, batch_sizes, write_program
from .stages import Panels, plan_stages
from .supernodes import Supernodes, find_supernodes

MAX_FACTOR_ENTRIES = 2**27
"""1 GiB in float64."""


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    pattern: Entries
    supernodes: Supernodes
    stages: list[Panels]

    @property
    def factor_entries(self) -> int:
        return sum(int(batch_sizes(stage).sum()) for stage in self.stages)

    @property
    def nanoseconds(self) -> float:
        """The predicted time of a factorisation and two solves, on one CPU core."""
        return sum(stage.nanoseconds for stage in self.stages)

    @functools.cached_property
    def program(self) -> Program:
        return write_program(self.supernodes, self.stages, self.pattern.rows, self.pattern.columns)

    def factor(self, entries: Array, diagonal: Array) -> "Factor":
        """Of the matrix with these entries, once `diagonal` is added."""
        return Factor(self.program, numeric.factorize(self.program, entries, diagonal))


class Factor(NamedTuple):
    program: Program
    values: Array

    def is_definite(self) -> Array:
        return jnp.all(take(self.values, self.program.pivots) > 0)

    def solve(self, rhs: Array) -> Array:
        return numeric.solve(self.program, self.values, rhs)


@functools.lru_cache(maxsize=4)
def analyse(pattern: Entries, max_entries: int = MAX_FACTOR_ENTRIES) -> Analysis | None:
    """None if the factor would be too large."""
    supernodes = find_supernodes(nested_dissection(pattern.graph), max_entries)
    if supernodes is None:
        return None
    analysis = Analysis(pattern, supernodes, plan_stages(supernodes))
    return analysis if analysis.factor_entries <= max_entries else None
