"""Damped Newton steps, which settle most square systems before the trust region is needed.

A step on a few equations costs a fraction of the trust region's records, which matters in a batch.
These steps never decide that a solve has failed.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._constraints.box import Box
from ..._linalg import tree, varying
from ..._linalg.control import computed_once, count, when
from ..._linalg.dense.square import solve_square
from ..._linalg.precision import HALF, ROUGH, TIGHT
from ..._linalg.tree import Vector
from ..._loop.loop import AbstractSearch
from ..._loop.watch import Log, Row
from ..._models.fits.sum_of_squares import SumOfSquares
from ..request import Request
from .vanishing import UNFELT

_MOST_TRIES = 30
_CUT, _SHORTEST = 0.25, 0.01
"""The factor on the damping after a refusal, and the least damping that is worth a try."""
_REACH = 100
"""The longest step, as a multiple of the size of x, or of 1."""
_LEAP = 3
"""The most by which Newton's step may grow from one point to the next."""
_LANES = 256
_FEW = 16
"""Up to this many columns of the Jacobian are found at once."""


class _Iterate(NamedTuple):
    x: Array
    value: Array
    """Half the squared residual."""
    newton: Array
    """NaN where the Jacobian is singular."""
    is_near: Array
    """Whether Newton's step is negligible, and the last digits of x explain what is left."""


class Damped(NamedTuple):
    at: _Iterate
    first_value: Array
    damping: Array
    tries: Array
    is_evaluated: Array
    """The first turn of the loop evaluates the start, so that the Jacobian is compiled once."""
    is_over: Array
    log: Log

    @staticmethod
    def start(x: Vector, log: Log) -> "Damped":
        flat, no = tree.flatten(x), jnp.zeros((), bool)
        one = jnp.ones((), flat.dtype)
        return Damped(_Iterate(flat, one, jnp.zeros_like(flat), no), one, one, count(), no, no, log)


@dataclasses.dataclass(frozen=True)
class DampedNewton(AbstractSearch[Damped, None, Damped]):
    system: SumOfSquares
    box: Box | None
    request: Request
    """Its x is the start of the whole solve."""
    tol: Array | None

    def lanes(self) -> int:
        return _LANES

    def goes_on(self, state: Damped) -> Array:
        has_steps = state.log.has_steps(self.request.limits.max_steps) | ~state.is_evaluated
        return self.request.valid & ~state.is_over & has_steps

    def build(self, state: Damped) -> tuple[None, Damped]:
        return None, state  # Newton's direction has come with the evaluation.

    def attempt(self, model: None, tries: Damped) -> Damped:
        at, is_step, is_live = tries.at, tries.is_evaluated, self.goes_on(tries)
        length = self._length(at.newton)
        damping = jnp.fmin(tries.damping, _REACH * jnp.maximum(self._length(at.x), 1) / length)
        end = at.x + damping * at.newton
        # What is left of a variable that the step cancels is only rounding.
        x = self._shaped(jnp.where(jnp.abs(end) < self.system.eps**TIGHT * jnp.abs(at.x), 0, end))
        is_last = is_step & self._is_short(at.newton, at.x, ROUGH)
        trial, is_exact = self._evaluate(
            x if self.box is None else self.box.clip(x), is_live, is_last
        )
        # A shorter next step shows progress whatever the units of the equations. A much longer one
        # shows that an equation has saturated, which the gain in the others may hide.
        growth = self._length(trial.newton) / length
        gains = ((trial.value < at.value) & (growth < _LEAP)) | (growth < 0.5) | is_exact
        accepted = ~is_step | (gains & jnp.isfinite(trial.value) & (trial.is_near | ~at.is_near))
        new, watch = tree.where(accepted, trial, at), self.request.watch
        log = tries.log.spend(steps=is_step).evaluated()
        if watch.is_on:
            row = Row.at(self._shaped(new.x), new.value, jnp.nan * damping)
            row = row._replace(radius=damping * length, accepted=accepted)
            log = watch.report(watch.note(log, row, ~is_step), row, is_live & is_step)
        damping = jnp.where(accepted, jnp.minimum(tries.damping / _CUT, 1), _CUT * damping)
        number = tries.tries + is_step
        is_lost = ~(damping >= _SHORTEST) | ~jnp.isfinite(jnp.sum(new.newton))
        is_over = (accepted & is_exact) | at.is_near | is_lost | (number >= _MOST_TRIES)
        first_value = jnp.where(is_step, tries.first_value, trial.value)
        return Damped(new, first_value, damping, number, jnp.ones((), bool), is_over, log)

    def conclude(self, model: None, tries: Damped) -> Damped:
        return tries

    def best(self, state: Damped) -> Vector:
        """A point no worse than the start."""
        has_gained = state.at.is_near | (state.at.value <= state.first_value)
        return tree.where(has_gained, self._shaped(state.at.x), self.request.x)

    def _evaluate(self, x: Vector, wanted: Array, is_last: Array) -> tuple[_Iterate, Array]:
        """Also whether the equations hold to the very last digit of x.

        If so, and the step to x was short enough to be the last, it has shown a regular Jacobian.
        """
        system, eps, flat = self.system, self.system.eps, tree.flatten(x)
        r, jacobian = computed_once(lambda: _linearised(system, x))

        if self.tol is None:
            change = _row_sums(jnp.abs(jacobian) * jnp.abs(flat)[None, :])
            is_exact, is_near = (
                jnp.all((jnp.abs(r) <= digits * change) & (change < jnp.inf))
                for digits in (UNFELT * eps, eps**TIGHT)
            )
        else:
            is_near = is_exact = is_last = jnp.all(jnp.abs(r) <= self.tol)

        def solve(_: Array) -> Array:
            solution, is_regular = solve_square(jacobian, -r)
            return jnp.where(is_regular, solution, jnp.nan)

        newton = when(wanted & ~(is_exact & is_last), solve, jnp.zeros_like(flat))
        is_near &= self._is_short(newton, flat, HALF)
        return _Iterate(flat, 0.5 * tree.dot(r, r), newton, is_near), is_exact

    def _is_short(self, step: Array, x: Array, level: float) -> Array:
        return self._length(step) <= self.system.eps**level * self._length(x)

    def _shaped(self, flat: Array) -> Vector:
        return tree.unflatten(flat, self.request.x)

    def _length(self, flat: Array) -> Array:
        return tree.max_abs(self.system.in_model_units(self._shaped(flat)))


def _row_sums(matrix: Array) -> Array:
    """On a batch of short rows, XLA's reduction costs more than the whole elimination."""
    return functools.reduce(jnp.add, matrix.T) if len(matrix) <= _FEW else jnp.sum(matrix, axis=1)


def _linearised(system: SumOfSquares, x: Vector) -> tuple[Array, Array]:
    if tree.size(x) > _FEW or system.autodiff == "reverse":
        residual, transposed = system.jacobian(x)
        return tree.flatten(residual), transposed.T
    residual, push = jax.linearize(system.residual, x)
    axes = varying.like(x, jnp.eye(tree.size(x), dtype=tree.dtype(x)))
    columns = jax.vmap(lambda v: tree.flatten(push(tree.unflatten(v, x))), out_axes=1)(axes)
    return tree.flatten(residual), columns
