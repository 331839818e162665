"""All that is worked out once for a pattern, and the factor that results."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .. import tree
from ..precision import TIGHT
from ..sparse.indexing import take
from ..sparse.pattern import Entries
from ..tree import Vector
from . import numeric
from .ordering import order_nodes, rows_after_variables
from .program import Program, batch_sizes, write_program
from .stages import Panels, plan_stages
from .supernodes import Supernodes, find_supernodes

MAX_FACTOR_ENTRIES = 2**27
"""1 GiB in float64."""


class AnyFactor(Protocol):
    def is_definite(self) -> Array: ...

    def solve(self, rhs: Array) -> Array: ...


class AbstractAnalysis(abc.ABC):
    pattern: Entries

    @property
    @abc.abstractmethod
    def nanoseconds(self) -> float:
        """The predicted time of a factorisation and two solves, on one CPU core."""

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

    @property
    def nanoseconds(self) -> float:
        return sum(stage.nanoseconds for stage in self.stages)

    @functools.cached_property
    def program(self) -> Program:
        rows, columns = self.pattern.rows, self.pattern.columns
        return write_program(self.supernodes, self.stages, rows, columns, self.negatives)

    def factor(self, entries: Array, diagonal: Array) -> "Factor":
        return Factor(self.program, numeric.factorize(self.program, entries, diagonal))


class Factor(NamedTuple):
    program: Program
    values: Array

    def is_definite(self) -> Array:
        pivots, negatives = take(self.values, self.program.pivots), self.program.negatives
        if not negatives:
            return jnp.all(pivots > 0)
        # Sylvester's law of inertia.
        return jnp.all(jnp.isfinite(pivots)) & (jnp.count_nonzero(pivots < 0) == negatives)

    def solve(self, rhs: Array) -> Array:
        return numeric.solve(self.program, self.values, rhs)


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
    analysis = Analysis(pattern, supernodes, plan_stages(supernodes), negatives)
    return analysis if analysis.factor_entries <= max_entries else None
