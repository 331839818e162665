"""What a minimisation is asked to do, where it begins, and what it gives back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints.affine import AffineSet
from .._constraints.multipliers.methods import AbstractMultiplierMethod
from .._constraints.problem import Problem
from .._implicit.minimizer import ActiveSet, Optimum
from .._linalg import tree
from .._linalg.precision import TIGHT
from .._linalg.tree import Vector
from .._loop.stored.extended import as_plain
from .._loop.stored.state import BLANK_VERSION, FORMAT_VERSION, State, check_state
from .._loop.trust_region import Limits
from .._loop.watch import Log, Watch
from .._manifolds.chart import Centre, Chart
from .._models.base import AbstractMethod
from .._models.objective import AbstractObjective
from .._results.reason import Finding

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
    chart: Chart | None = None
    """With manifolds, that in which x and the state are."""
    given: Vector | None = None
    """And the start as the user has it."""

    def resumed(self) -> "Request":
        """With the point of its state, and invalid if that is of an unknown format."""
        if self.state is None:
            return self
        check_state(getattr(self.state, "x", None), self.x)
        is_known = (as_plain(self.state).version == FORMAT_VERSION) | self.is_blank
        x = tree.where(self.is_blank, self.x, self.state.x)
        return self._replace(x=x, valid=self.valid & is_known)

    @property
    def is_blank(self) -> Array:
        assert self.state is not None
        return self.state.version == BLANK_VERSION


class Result(NamedTuple):
    found: Optimum
    active: ActiveSet
    status: Array
    log: Log
    state: State
    unit: Array | None
    """Of the residual, for a sum of squares. The values, slopes and multipliers follow it."""
    finding: Finding
    centre: Centre | None = None
    """Of the chart in which it has ended."""


def start_point(problem: Problem, affine: AffineSet | None, request: Request) -> Vector:
    if affine is not None:
        return tree.where(request.valid, affine.project(request.x), request.x)
    return request.x if problem.box is None else problem.box.clip(request.x)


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
    return jnp.where(jnp.abs(root / factor - 1) <= objective.eps**TIGHT, unit * factor, unit)
