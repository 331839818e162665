"""What a solve counts, and what it keeps in order to resume."""

from typing import Any

import equinox as eqx
from jax import Array

from .._linalg.control import count
from .._linalg.tree import Vector
from .stopping import Progress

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

    steps: Array = eqx.field(default_factory=count)
    value_evals: Array = eqx.field(default_factory=count)
    grad_evals: Array = eqx.field(default_factory=count)
    hvp_evals: Array = eqx.field(default_factory=count)
    subproblem_iters: Array = eqx.field(default_factory=count)

    def add(self, **work: Array | int) -> "Stats":
        return Stats(**{name: total + work.get(name, 0) for name, total in vars(self).items()})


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
