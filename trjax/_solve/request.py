"""What a minimisation is asked to do, where it begins, and what it gives back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.affine import AffineSet
from .._constraints.multipliers.methods import AbstractMultiplierMethod
from .._constraints.problem import Problem
from .._implicit.minimizer import ActiveSet, Optimum
from .._linalg import tree
from .._linalg.tree import Vector
from .._loop.state import State
from .._loop.stopping import Limits
from .._loop.watch import History, Watch
from .._models.base import AbstractMethod
from .._models.objective import AbstractObjective

Method = AbstractMethod | AbstractMultiplierMethod


class Request(NamedTuple):
    """Everything about a solve but the problem and the method."""

    x: Vector
    state: State | None
    radius: Array | None
    limits: Limits
    line_search: bool
    watch: Watch
    valid: Array


class Result(NamedTuple):
    found: Optimum
    active: ActiveSet
    status: Array
    counts: Array
    state: State
    history: History | None
    unit: Array | None
    """Of the residual, for a sum of squares. The values, slopes and multipliers follow it."""


def start_point(problem: Problem, affine: AffineSet | None, request: Request) -> Vector:
    x = request.x
    if request.state is not None:
        check_state(getattr(request.state, "x", None), x)
        x = request.state.x
    if affine is not None:
        return tree.where(request.valid, affine.project(x), x)
    return x if problem.box is None else problem.box.clip(x)


def first_unit(objective: AbstractObjective, x: Vector, state: State | None) -> Array | None:
    one = objective.conventions().unit
    if one is None:
        return None
    unit = objective.fitting_unit(x, one)
    if state is None:
        return unit
    # A state doesn't hold its unit, but its value shows it, unless the problem has changed.
    value = objective.in_unit(unit).first_order(x).value
    root = jnp.sqrt(value) / jnp.sqrt(state.value)
    factor = tree.power_of_two(1.5 * root)
    return jnp.where(jnp.abs(root / factor - 1) <= objective.eps**0.75, unit * factor, unit)


def check_state(given: Any, expected: Any) -> None:
    if _signature(given) != _signature(expected):
        raise ValueError(
            "`state` doesn't fit this call. Pass the `state` of a solution that had the same "
            "`method` and constraints, and an `x0` of the same structure, shapes and dtype."
        )


def _signature(value: Any) -> Any:
    leaves, structure = jax.tree.flatten(value)
    return structure, [(getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves]
