"""All that is worked out once for a pattern, and the factor that results."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .. import tree, varying
from ..control import by_platform
from ..deferred import deferred
from ..precision import TIGHT
from ..sparse.indexing import take
from ..sparse.pattern import Entries
from ..tree import Vector
from . import numeric
from .inverse import selected_inverse
from .ordering import order_nodes, rows_after_variables
from .program import Program, batch_sizes, factor_size, write_program
from .stages import ACCELERATOR, CPU, Machine, Panels, plan_stages
from .supernodes import Supernodes, find_supernodes

MAX_FACTOR_ENTRIES = 2**27
"""1 GiB in float64."""
_MOST_PADDED = 2 * MAX_FACTOR_ENTRIES


class AnyFactor(Protocol):
    def is_definite(self) -> Array: ...

    def solve(self, rhs: Array) -> Array: ...


class AbstractAnalysis(abc.ABC):
    pattern: Entries

    @abc.abstractmethod
    def nanoseconds(self, machine: Machine = CPU) -> float:
        """The predicted time of a factorisation and two solves, in that machine's terms."""

    @abc.abstractmethod
    def factor(self, entries: Array, diagonal: Array) -> AnyFactor:
        """Of the matrix with these entries, once `diagonal` is added."""

    def factor_shifted(
        self, entries: Array, shift: tree.Scalar, *, lacks_rows: bool = False
    ) -> AnyFactor:
        """The diagonal is raised a little more, so that a semidefinite matrix passes.

        If the entries leave out a few dense terms, they may be singular where the whole is not.
        """
        diagonal, eps = jnp.abs(take(entries, self.pattern.diagonal)), tree.eps(entries)
        if not lacks_rows:
            return self.factor(entries, shift + 16 * eps * diagonal)
        diagonal = jnp.where(diagonal > 0, diagonal, tree.nonzero(jnp.max(diagonal)))
        return self.factor(entries, shift + eps**TIGHT * diagonal)

    def inverse(
        self, entries: Array, shift: tree.Scalar, *, lacks_rows: bool = False
    ) -> Callable[[Vector], Vector]:
        """The solve, or the identity if the factorisation fails."""
        factor = self.factor_shifted(entries, shift, lacks_rows=lacks_rows)

        def precondition(v: Vector) -> Vector:
            flat = tree.flatten(v)
            return tree.unflatten(jnp.where(factor.is_definite(), factor.solve(flat), flat), v)

        return precondition


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis(AbstractAnalysis):
    pattern: Entries
    supernodes: Supernodes
    stages: list[Panels]
    negatives: int
    """The size of a last, negative diagonal block. "Definite" is said of its Schur complement."""

    @property
    def factor_entries(self) -> int:
        return sum(int(batch_sizes(stage).sum()) for stage in self.stages)

    def nanoseconds(self, machine: Machine = CPU) -> float:
        stages = self.stages if machine == CPU else self.level_stages
        return math.inf if stages is None else sum(stage.nanoseconds for stage in stages)

    @functools.cached_property
    def program(self) -> Program:
        return self._write(self.stages)

    @functools.cached_property
    def level_stages(self) -> list[Panels] | None:
        """For an accelerator. None if their padding would take too much memory."""
        stages = plan_stages(self.supernodes, ACCELERATOR)
        return stages if factor_size(stages) <= _MOST_PADDED else None

    @functools.cached_property
    def level_program(self) -> Program:
        assert self.level_stages is not None
        return self._write(self.level_stages)

    def _write(self, stages: list[Panels]) -> Program:
        rows, columns = self.pattern.rows, self.pattern.columns
        return write_program(self.supernodes, stages, rows, columns, self.negatives)

    def factor(self, entries: Array, diagonal: Array) -> "Factor":
        if self.level_stages is None:
            return Factor(self, (numeric.factorize(self.program, entries, diagonal),) * 2)
        sizes = [factor_size(stages) for stages in (self.stages, self.level_stages)]
        blanks = [varying.like((entries, diagonal), jnp.zeros(n, entries.dtype)) for n in sizes]

        def by_levels(*given: Array) -> Array:
            return numeric.factorize(self.level_program, *given)

        # Only one of the two is ever read, so XLA drops the other.
        own = by_platform(
            cpu=lambda: numeric.factorize(self.program, entries, diagonal),
            accelerator=lambda: blanks[0],
        )
        other = by_platform(
            cpu=lambda: blanks[1],
            accelerator=lambda: deferred(by_levels, sizes[1], entries, diagonal),
        )
        return Factor(self, (own, other))


class Factor(NamedTuple):
    analysis: Analysis
    values: tuple[Array, ...]
    """As a CPU lays them out, and as an accelerator does."""

    def is_definite(self) -> Array:
        def read(program: Program, values: Array) -> Array:
            return take(values, program.pivots)

        pivots, negatives = self._run(read, self.analysis.pattern.size), self.analysis.negatives
        if not negatives:
            return jnp.all(pivots > 0)
        # Sylvester's law of inertia.
        return jnp.all(jnp.isfinite(pivots)) & (jnp.count_nonzero(pivots < 0) == negatives)

    def solve(self, rhs: Array) -> Array:
        return self._run(numeric.solve, len(rhs), rhs)

    def selected_inverse(self) -> Array:
        return self._run(selected_inverse, len(self.analysis.pattern.keys))

    def _run(self, work: Callable[..., Array], size: int, *arrays: Array) -> Array:
        analysis, (own, other) = self
        if analysis.level_stages is None:
            return work(analysis.program, own, *arrays)

        def by_levels(*given: Array) -> Array:
            return work(analysis.level_program, *given)

        return by_platform(
            cpu=lambda: work(analysis.program, own, *arrays),
            accelerator=lambda: deferred(by_levels, size, other, *arrays),
        )


@functools.lru_cache(maxsize=4)
def analyse(
    pattern: Entries, max_entries: int = MAX_FACTOR_ENTRIES, negatives: int = 0
) -> Analysis | None:
    """None if the factor would be too large."""
    graph = pattern.graph
    ordering = rows_after_variables(graph, negatives) if negatives else order_nodes(graph)
    supernodes = find_supernodes(ordering, max_entries)
    if supernodes is None:
        return None
    analysis = Analysis(pattern, supernodes, plan_stages(supernodes, CPU), negatives)
    return analysis if analysis.factor_entries <= max_entries else None
