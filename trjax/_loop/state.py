"""What a solve counts, and what it keeps in order to resume."""

import dataclasses
import functools
import operator
from typing import Any

import equinox as eqx
import numpy as np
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
    schedule: Any = None
    """The multipliers and penalty of a constrained solve."""
