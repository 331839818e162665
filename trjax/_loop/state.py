"""What a solve carries and counts, and what it keeps in order to resume."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from .._linalg.control import count
from .._linalg.tree import Vector
from .._models.objective import Point
from .stopping import Progress
from .watch import History

FORMAT_VERSION = 1


class Stats(eqx.Module):
    """The work of one call.

    Attributes:
        steps: Trial steps, accepted or not.
        value_evals: Evaluations of the objective.
        grad_evals: Evaluations of its gradient.
        hvp_evals: Products with its Hessian. A dense Hessian counts as n of them.
        subproblem_iters: Iterations of the subproblem solver.
    """

    steps: Array
    value_evals: Array
    grad_evals: Array
    hvp_evals: Array
    subproblem_iters: Array


def tally(**work: Array | int) -> Array:
    """Counts in the order of `Stats`. As one array, they cost the loop one kernel and not five."""
    names = [field.name for field in dataclasses.fields(Stats)]
    slots = np.eye(len(names), dtype=np.int32)
    return functools.reduce(
        operator.add, [count(n) * slots[names.index(k)] for k, n in work.items()]
    )


class State(eqx.Module):
    """Everything that a later call needs to go on as if there had been no pause.

    It is a pytree of arrays. Its leaves are a stored format: see `FORMAT_VERSION`.
    """

    version: Array
    x: Vector
    value: Array
    radius: Array
    forcing: Array
    progress: Progress
    memory: Any
    warm: Any
    stretch: Array | None
    schedule: Any = None
    """The multipliers and penalty of a constrained solve."""


class Run(NamedTuple):
    """A solve in progress."""

    point: Point
    grad_norm: Array
    slope: Array
    """The gradient's max norm in the model's units."""
    radius: Array
    """0 until the first model has suggested one."""
    forcing: Array
    progress: Progress
    memory: Any
    warm: Any
    stretch: Array | None
    """The factor on the next interior step, for a second-order method."""
    ratio: Array
    accepted: Array
    """Of the last step tried."""
    history: History | None
    counts: Array
    status: Array

    def state(self) -> State:
        x, value = self.point[:2]
        kept = (self.radius, self.forcing, self.progress, self.memory, self.warm, self.stretch)
        return State(count(FORMAT_VERSION), x, value, *kept)

    def stats(self) -> Stats:
        return Stats(*self.counts)

    def spend(self, **work: Array | int) -> "Run":
        return self._replace(counts=self.counts + tally(**work))
