"""Solve the problems of one table, at the paper's tolerance and at the default."""

from typing import NamedTuple

import numpy as np

import trjax
from benchmarks.papers.coleman_hempel import generator, reference
from benchmarks.papers.coleman_hempel.generator import Instance
from benchmarks.papers.coleman_hempel.paper import CRASH_ITERATIONS, RTOL

# For saddle points whose optimal value is zero.
_VALUE_FLOOR = 1e-12


class Effort(NamedTuple):
    iterations: int
    failed: bool


class Errors(NamedTuple):
    mu: float
    penalty: float
    dense: float


def efforts(table: int, as_published: bool) -> list[Effort]:
    solver = trjax.PenaltyExact(rtol=RTOL, as_published=as_published)
    return [_effort(instance, solver) for instance in generator.instances(table)]


def errors(table: int) -> list[Errors]:
    """For each problem whose step is unique."""
    found = []
    for instance in generator.instances(table):
        if (start := instance.optimum.step) is not None:
            exact = reference.refine(instance, start)
            size = np.linalg.norm(start) or instance.radius
            steps = (_penalty_step(instance, trjax.PenaltyExact()), _dense_step(instance))
            misses = (float(np.linalg.norm(np.asarray(step.p) - exact) / size) for step in steps)
            found.append(Errors(instance.mu, *misses))
    return found


def _effort(instance: Instance, solver: trjax.PenaltyExact) -> Effort:
    step = _penalty_step(instance, solver)
    p, iterations, best = np.asarray(step.p), int(step.stats.iterations), instance.optimum.value
    is_inside = np.linalg.norm(p) <= (1 + RTOL) * instance.radius
    is_low = instance.model_value(p) - best <= RTOL * (2 - RTOL) * abs(best) + _VALUE_FLOOR
    passed = step.success and iterations < CRASH_ITERATIONS and is_inside and is_low
    return Effort(iterations, not passed)


def _penalty_step(instance: Instance, solver: trjax.PenaltyExact) -> trjax.Step:
    penalty = trjax.Penalty(instance.hessian, instance.jacobian, instance.residual, instance.mu)
    return trjax.solve_subproblem(penalty, instance.grad, instance.radius, solver=solver)


def _dense_step(instance: Instance) -> trjax.Step:
    hessian, jacobian, residual, mu, grad, radius, _ = instance
    return trjax.solve_subproblem(
        hessian + jacobian.T @ jacobian / mu, grad + jacobian.T @ residual / mu, radius
    )
