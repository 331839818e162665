"""Derivatives that are smooth across active sets: those of the barrier problem's minimiser.

That problem is f − μ Σ log s over all sides s, subject to the equalities. Its minimiser is found
only when a derivative is taken, and the usual rule then applies to it.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._constraints.interior.central import central_point
from .._constraints.interior.newton.forms import Form
from .._constraints.interior.program import Program
from .._constraints.problem import Problem
from .._defaults.sizes import DENSE_INTERIOR_SIZE
from .._linalg import tree
from .._linalg.tree import Vector
from .._models.objective import AbstractWrapper, Objective, Point
from .._operators.base import AbstractOperator, Dense, Product
from .linear import frozen, push_forward
from .minimizer import ActiveSet, Optimum, differentiable_optimum


class _WithBarrier(AbstractWrapper):
    problem: Problem
    mu: Array

    def evaluate(self, x: Vector) -> Point:
        return Point(x, *tree.add(self.inner.first_order(x)[1:3], self._barrier().evaluate(x)[1:3]))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        own, added = (
            f.second_derivative(x, as_matrix=as_matrix) for f in (self.inner, self._barrier())
        )
        if as_matrix:
            return Dense(own.as_matrix(x) + added.as_matrix(x))
        return Product(lambda v: tree.add(own.mv(v), added.mv(v)))

    def _barrier(self) -> Objective:
        def value(x: Vector) -> tuple[Array, None]:
            return -self.mu * jnp.sum(jnp.log(_slacks(self.problem, x))), None

        return Objective(value, self.conventions())


def _slacks(problem: Problem, x: Vector) -> Array:
    program, flat = Program.of(problem, x), tree.flatten(x)
    sides = program.sides(program.distances(flat), program.constraints.function(flat))
    return jnp.where(program.is_side(), sides, 1)


class _Equalities(eqx.Module):
    problem: Problem

    def __call__(self, x: Vector) -> Array:
        constraints = Program.of(self.problem, x).constraints
        return constraints.function(tree.flatten(x))[: constraints.equalities]


@eqx.filter_custom_jvp
def smoothed_optimum(
    problem: Problem, found: Optimum, form: Form, mu: Array, success: Array
) -> Optimum:
    """`found`, computed with derivatives stopped, as a function of the problem."""
    return found


@smoothed_optimum.def_jvp
def _(
    primals: tuple[Problem, Optimum, Form, Array, Array], tangents: Any
) -> tuple[Optimum, Optimum]:
    problem, found, form, mu, success = primals
    fixed, (like, _, _, multipliers), mu = frozen((problem, found, mu))
    program = Program.of(fixed, like)
    x, y, is_found = central_point(program, form, tree.flatten(like), multipliers, mu)
    x, number = tree.unflatten(x, like), program.constraints.equalities
    centre = Optimum(x, found.value, tree.zeros_like(x), y[:number])

    def at_centre(problem: Problem) -> Optimum:
        constraints = problem.all_constraints()
        equalities = constraints and dataclasses.replace(
            constraints, function=_Equalities(problem), inequalities=0
        )
        # The box holds only the variables that are fixed.
        objective = _WithBarrier(problem.objective, problem, mu)
        barrier = Problem(objective, problem.box, equalities if number else None, None)
        # The barrier's Hessian is too ill conditioned for products alone, if that can be helped.
        active = ActiveSet(jnp.ones(number, bool), dense_size=DENSE_INTERIOR_SIZE)
        x, _, _, y = differentiable_optimum(barrier, frozen(centre), active, success & is_found)
        duals = mu / program.split(_slacks(problem, x))[1]
        return Optimum(*problem.objective.first_order(x)[:3], jnp.append(y, duals))

    changes = push_forward(
        at_centre, problem, tangents[0], reverse=problem.objective.autodiff == "reverse"
    )
    return smoothed_optimum(*primals), changes
