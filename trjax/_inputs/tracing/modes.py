"""Which derivatives JAX can take of a problem, and in which mode.

A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. Either may have a first
derivative and no second, as a solve by Diffrax does, and so may a special function such as
`gammainc`. The only sure way to tell is to trace them.
"""

import dataclasses
import itertools
import typing
from collections.abc import Callable
from typing import Any

from ..._constraints.problem import Problem
from ..._linalg.programs import can_trace, primitives
from ..._linalg.tree import Vector
from ..._models.fits.sum_of_squares import SumOfSquares
from ..._models.objective import Autodiff, closures_in

_DOUBTFUL = {"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call", "new_ref"}
"""Primitives that may lack a mode. With none of them, no mode reaches further than the usual."""
_SLOPES, _MODELS, _ALL = 1, 2, 3


def in_working_mode(problem: Problem, x: Vector) -> tuple[Problem, bool]:
    """The problem in the mode that reaches furthest, and whether that gives the usual models."""
    closures = closures_in((problem.objective, problem.constraints))
    is_plain = not any(_DOUBTFUL & primitives(closure.program) for closure in closures)
    is_free_fit = isinstance(problem.objective, SumOfSquares) and problem.constraints is None
    if is_plain and (is_free_fit or can_trace(_needs(problem)[_MODELS - 1], x)):
        return problem, True
    given = problem.objective.autodiff
    best, reach = problem, 0
    modes: tuple[Autodiff, ...] = typing.get_args(Autodiff) if given == "mixed" else (given,)
    for mode in modes:
        trial = _in_mode(problem, mode)
        passed = itertools.takewhile(lambda need: can_trace(need, x), _needs(trial))
        if (number := len(list(passed))) > reach:
            best, reach = trial, number
        if reach == _ALL:
            break
    if reach == _SLOPES and best.constraints is not None:
        constraints = dataclasses.replace(best.constraints, has_products=False)
        best = dataclasses.replace(best, constraints=constraints)
    # With no derivative at all, JAX's own complaint says the most.
    return best, reach != _SLOPES


def _in_mode(problem: Problem, mode: Autodiff) -> Problem:
    constraints = problem.constraints and dataclasses.replace(problem.constraints, autodiff=mode)
    objective = problem.objective.in_mode(mode)
    return dataclasses.replace(problem, objective=objective, constraints=constraints)


def _needs(problem: Problem) -> list[Callable[[Vector], Any]]:
    """The derivatives that every method takes, then the usual models, then a solve's own."""
    objective, constraints = problem.objective, problem.constraints
    fit = objective if isinstance(objective, SumOfSquares) else None

    def slopes(x: Vector) -> Any:
        return (
            objective.gradient(x),
            fit and fit.jacobian(x),
            constraints and constraints.jacobian(x),
        )

    def curvature(x: Vector) -> Any:
        return objective.second_derivative(x, as_matrix=objective.has_only_matrix()).mv(x)

    def models(x: Vector) -> Any:
        found = [] if fit else [curvature(x)]
        if fit and objective.autodiff != "forward":
            found.append(fit.linearise(x).normal().mv(x))
        if constraints is not None:
            c, push, _ = constraints.linearise(x)
            bending = constraints.weighted(c, objective).second_derivative(x, as_matrix=False)
            found += [push(x), bending.mv(x)]
        return found

    return [slopes, models, curvature if fit else lambda x: x]
