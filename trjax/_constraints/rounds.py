"""The outer iteration of the multiplier methods, around the one trust-region loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import tree
from .._linalg.control import count
from .._linalg.tree import Vector
from .._loop import stopping
from .._loop.domain import Domain
from .._loop.loop import Limits, Loop
from .._loop.state import FORMAT_VERSION, Run, State, tally
from .._models.objective import AbstractWrapper, Point
from .._status import RUNNING, Status, first_status
from .affine import OnAffineSet
from .merit import BoundBarrier, Merit, SecantWithBarrier, Weights, WithBoundBarrier
from .methods import AbstractMultiplierMethod
from .optimality import Judge, Units, Verdict, units_at

_MAX_ROUNDS = 100


class Schedule(NamedTuple):
    """What the outer iteration keeps between rounds, and in a stored state."""

    units: Units
    mu: Array
    multipliers: Array
    bound_multipliers: tuple[Vector, Vector] | None
    error: Array
    """The last round's violation or complementarity gap, in `units`."""
    stuck: Array
    """The number of rounds in a row that have barely lowered it."""


class Rounds(NamedTuple):
    run: Run
    schedule: Schedule
    best: Verdict
    idle: Array
    """Rounds since `best` or the error improved much."""
    counts: Array
    status: Array
    number: Array

    def state(self) -> State:
        return dataclasses.replace(self.run.state(), schedule=self.schedule)


class Outer(NamedTuple):
    """`loop` is set up for the plain objective, and each round swaps in its own."""

    method: AbstractMultiplierMethod
    loop: Loop
    judge: Judge

    def first_schedule(self, x: Vector) -> Schedule:
        objective, constraints, box, _ = self.judge
        units = units_at(objective, constraints, objective.evaluate(x))
        zero = jnp.zeros_like(units.length)
        has_barrier = ~constraints.is_equality & self.method.is_barrier
        bound_multipliers = None
        if self.method.is_barrier and box is not None:
            slopes = jax.tree.map(lambda size: units.value / size, self._sizes(units, x))
            bound_multipliers = (slopes, slopes)
        multipliers = jnp.where(has_barrier, units.multipliers, 0)
        return Schedule(
            units, zero + self.method.mu, multipliers, bound_multipliers, zero + jnp.inf, count()
        )

    def start(self, x: Vector, schedule: Schedule, radius: Array | None, valid: Array) -> Rounds:
        run = self.loop.start(Point(*self.loop.objective.evaluate(x)[:3]), radius, valid)
        unjudged = Verdict(
            run.point, schedule.multipliers, *[jnp.full_like(run.slope, jnp.inf)] * 5
        )
        return Rounds(run, schedule, unjudged, count(), run.counts, run.status, count())

    def resume(self, x: Vector, state: State, radius: Array | None, valid: Array) -> Rounds:
        """Go on with the stored multipliers and penalty. An unfinished round starts again."""
        old = state.schedule
        schedule = old._replace(error=jnp.full_like(old.error, jnp.inf), stuck=count())
        radius = state.radius if radius is None else radius
        rounds = self.start(x, schedule, radius, valid & (state.version == FORMAT_VERSION))
        kept = {"memory": state.memory, "warm": state.warm, "second_order": state.second_order}
        return rounds._replace(run=rounds.run._replace(**kept))

    def finish(self, rounds: Rounds) -> Rounds:
        rounds = lax.while_loop(lambda rounds: rounds.status == RUNNING, self._advance, rounds)
        if self.loop.limits.gtol is not None:
            return rounds
        # Where the objective's own gradient vanishes, it gives the test of optimality no scale.
        best, eps = rounds.best, self.judge.objective.eps
        wanted = (rounds.status == int(Status.STALLED)) & (best.primal_error <= eps**0.5)
        lagrangian = _Lagrangian(self.judge.objective, self.judge, best.multipliers)
        passed, probes = stopping.is_stationary(
            lagrangian,
            self.judge.box or Domain(),
            lagrangian.evaluate(best.point.x),
            jnp.maximum(rounds.run.progress.extent, rounds.schedule.units.length),
            wanted,
        )
        passed = wanted & (passed | (best.dual_error <= eps**0.5))
        status = first_status((passed, Status.CONVERGED), otherwise=rounds.status)
        return rounds._replace(status=status, counts=rounds.counts + tally(grad_evals=probes + 1))

    def round_loop(self, schedule: Schedule) -> Loop:
        objective, constraints, box, affine = self.judge
        loop = self.loop
        if constraints.size:
            objective = Merit(objective, constraints, self._weights(schedule))
        if schedule.bound_multipliers is not None:
            objective = WithBoundBarrier(objective, self._barrier(schedule))
            loop = loop._replace(domain=Domain())
            if not loop.method.is_second_order:
                loop = loop._replace(method=SecantWithBarrier(loop.method, objective))
        return loop._replace(
            objective=objective if affine is None else OnAffineSet(objective, affine)
        )

    def _advance(self, rounds: Rounds) -> Rounds:
        old, eps = rounds.schedule, self.judge.objective.eps
        gtol, max_steps = self.loop.limits
        run = self._minimise(rounds, max_steps - rounds.counts[0])
        counts = rounds.counts + run.counts + tally(value_evals=1, grad_evals=1)
        estimates, error = self._estimates(run.point.x, old)
        verdict = self.judge.verdict(
            self._placed(run.point.x, estimates), estimates.multipliers, old.units
        )

        # With too weak a penalty the objective can pull x far from the constraints.
        ran_off = run.status == int(Status.UNBOUNDED)
        is_lost = (
            ran_off | ~(error <= jnp.maximum(10 * old.error, 100)) | jnp.isnan(verdict.residual)
        )
        is_cut_short = (run.status == int(Status.MAX_STEPS)) & ~is_lost
        schedule = self._next_schedule(old, estimates, error, is_lost)
        is_unbounded = ran_off & (verdict.violation <= eps**0.5)
        new_score, old_score = verdict.score, rounds.best.score
        is_better = (~is_lost & ~(new_score > old_score)) | is_unbounded
        best = tree.where(is_better, verdict, rounds.best)
        is_closer = (is_better & (new_score < 0.7 * old_score)) | (
            (eps < error) & (error < 0.7 * old.error)
        )
        idle = jnp.where(is_closer, 0, rounds.idle + 1)

        if gtol is None:
            solved = jnp.maximum(verdict.dual_error, verdict.primal_error) <= eps**0.85
        else:
            solved = verdict.residual <= gtol
        # An inner solve that has settled has also looked for negative curvature.
        solved &= ~is_lost & ~is_cut_short
        is_feasible = best.violation <= eps**0.5
        patience = jnp.where(best.primal_error <= eps**0.75, 3, 12)
        is_stuck = schedule.stuck >= (10 if eps < 1e-10 else 5)
        status = first_status(
            (solved, Status.CONVERGED),
            ((rounds.number == 0) & (run.status == int(Status.NONFINITE)), Status.NONFINITE),
            (is_unbounded, Status.UNBOUNDED),
            (counts[0] >= max_steps, Status.MAX_STEPS),
            (is_stuck & ~is_feasible, Status.INFEASIBLE),
            (is_feasible & (idle >= patience) & (error <= eps**0.5), Status.STALLED),
            (is_stuck | (rounds.number >= _MAX_ROUNDS), Status.STALLED),
            otherwise=RUNNING,
        )
        run = tree.where(is_lost, rounds.run._replace(history=run.history), run)
        return Rounds(
            run=run._replace(radius=jnp.where(is_cut_short, run.radius, 0)),
            schedule=tree.where(is_cut_short, old, schedule),
            best=tree.where(solved, verdict, best),
            idle=idle,
            counts=counts,
            status=status,
            number=rounds.number + 1,
        )

    def _minimise(self, rounds: Rounds, steps_left: Array) -> Run:
        loop, last = self.round_loop(rounds.schedule), rounds.run
        # Under `vmap` a finished lane still runs, and an invalid start ends its round at once.
        run = loop.start(
            loop.objective.evaluate(last.point.x), last.radius, rounds.status == RUNNING
        )
        run = run._replace(
            memory=loop.method.resume(loop.objective, run.point, last.memory),
            warm=last.warm,
            history=last.history,
        )
        if last.second_order is not None:
            run = run.noting(is_escaping=last.second_order.is_escaping & (last.radius > 0))
        gtol = (1e-4 if loop.method.is_second_order else 1e-2) * run.grad_norm
        if loop.limits.gtol is not None:
            gtol = jnp.maximum(gtol, 0.2 * loop.limits.gtol)
        return loop._replace(limits=Limits(gtol, steps_left)).finish(run)

    def _estimates(self, x: Vector, schedule: Schedule) -> tuple[Schedule, Array]:
        """The schedule with the new multipliers, and the violation or complementarity gap."""
        constraints, units = self.judge.constraints, schedule.units
        c = constraints.function(x)
        multipliers = self._weights(schedule).terms(c, constraints).multiplier
        slack = jnp.where(constraints.is_equality, jnp.inf, multipliers / units.multipliers)
        error = tree.max_abs(jnp.minimum(c / units.constraints, slack))
        schedule = schedule._replace(multipliers=multipliers)
        if schedule.bound_multipliers is None:
            return schedule, error
        barrier = self._barrier(schedule)
        schedule = schedule._replace(bound_multipliers=barrier.terms(x).multiplier)
        gaps = jax.tree.map(jnp.minimum, *self._relative_to_bounds(x, schedule))
        return schedule, jnp.maximum(error, tree.max_abs(gaps))

    def _next_schedule(
        self, old: Schedule, estimates: Schedule, error: Array, is_lost: Array
    ) -> Schedule:
        eps, units = self.judge.objective.eps, old.units
        # Below this the error is rounding, and a smaller μ would only make the rounds harder.
        matters = error > 10 * eps
        is_stuck = is_lost | (matters & (error > 0.9 * old.error))
        wanted_rate = 0.1 if self.loop.method.is_second_order else 0.5
        is_slow = matters & (
            (error > wanted_rate * old.error) | (not self.method.keeps_multipliers)
        )
        cut = jnp.where(is_stuck & (error > eps**0.25), 0.01, jnp.where(is_slow | is_lost, 0.1, 1))
        multipliers = estimates.multipliers * self.method.keeps_multipliers
        bound_multipliers = estimates.bound_multipliers
        if self.method.is_barrier:
            # A barrier whose multiplier has vanished could never hold its constraint again.
            floored = jnp.maximum(multipliers, eps * units.multipliers)
            multipliers = jnp.where(self.judge.constraints.is_equality, multipliers, floored)
            if bound_multipliers is not None:
                sizes = (self._sizes(units, bound_multipliers[0]),) * 2
                bound_multipliers = jax.tree.map(
                    lambda m, size: jnp.maximum(m, eps * units.value / size),
                    bound_multipliers,
                    sizes,
                )
        moved = old._replace(
            multipliers=multipliers, bound_multipliers=bound_multipliers, error=error
        )
        return tree.where(is_lost, old, moved)._replace(
            mu=old.mu * cut.astype(error.dtype), stuck=jnp.where(is_stuck, old.stuck + 1, 0)
        )

    def _weights(self, schedule: Schedule) -> Weights:
        units = schedule.units
        width = schedule.mu * units.constraints
        return Weights(
            schedule.multipliers,
            width / units.multipliers,
            width if self.method.is_barrier else None,
        )

    def _sizes(self, units: Units, like: Vector) -> Vector:
        return self.judge.objective.rescale(tree.full_like(like, units.length))

    def _barrier(self, schedule: Schedule) -> BoundBarrier:
        box, multipliers = self.judge.box, schedule.bound_multipliers
        assert box is not None and multipliers is not None
        return BoundBarrier(
            box, multipliers, tree.scale(schedule.mu, self._sizes(schedule.units, box.lower))
        )

    def _relative_to_bounds(self, x: Vector, schedule: Schedule) -> tuple[Any, Any]:
        """The distances from the bounds and their multipliers, both without units."""
        barrier, sizes = self._barrier(schedule), (self._sizes(schedule.units, x),) * 2
        pulls = tree.divide(tree.multiply(barrier.multipliers, sizes), schedule.units.value)
        return jax.tree.map(jnp.divide, barrier.distances(x), sizes), pulls

    def _placed(self, x: Vector, schedule: Schedule) -> Vector:
        """x, with the variables that a barrier holds put on their bounds."""
        box = self.judge.box
        if box is None or schedule.bound_multipliers is None:
            return x
        distances, pulls = self._relative_to_bounds(x, schedule)
        held = jax.tree.map(lambda d, pull: d <= jnp.minimum(pull, schedule.mu), distances, pulls)
        return jax.tree.map(
            lambda x, low, high, lower, upper: jnp.where(low, lower, jnp.where(high, upper, x)),
            x,
            *held,
            box.lower,
            box.upper,
        )


class _Lagrangian(AbstractWrapper):
    judge: Judge
    multipliers: Array

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.evaluate(x)
        grad = tree.subtract(grad, self.judge.constraints.linearise(x).pull(self.multipliers))
        return Point(
            x, value, grad if self.judge.affine is None else self.judge.affine.reduce(grad)
        )
