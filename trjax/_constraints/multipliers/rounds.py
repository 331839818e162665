"""The outer iteration of the multiplier methods, around the one trust-region loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.tree import Vector
from ..._loop import progress as stopping
from ..._loop.domain import Domain
from ..._loop.loop import Limits, Loop
from ..._loop.state import FORMAT_VERSION, Run, State, Stats, tally
from ..._models.objective import Point
from ..._results.status import RUNNING, Status, first_status
from ..affine import OnAffineSet
from .audit import Auditor
from .merit import BoundBarrier, Merit, SecantWithBarrier, Weights, WithBoundBarrier
from .methods import AbstractMultiplierMethod
from .optimality import Judge, Units, Verdict, units_at

_MAX_ROUNDS = 100
_MAX_AUDITS = 10
_SUSPECT = 3
"""After this many rounds that barely lower the violation, it is minimised alone."""
_RESTORED = 0.5
"""The fall in the squared violation that shows the rounds to have been stuck for another reason."""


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
    gtol: Array | None
    """In the user's units."""

    def first_schedule(self, x: Vector) -> Schedule:
        objective, constraints, _, _ = self.judge
        units = units_at(objective, constraints, objective.evaluate(x))
        zero = jnp.zeros_like(units.length)
        schedule = Schedule(units, zero + self.method.mu, zero, None, zero + jnp.inf, count())
        return self._without_estimates(schedule, x)

    def _without_estimates(self, schedule: Schedule, x: Vector) -> Schedule:
        units, bound_multipliers = schedule.units, None
        if self.method.is_barrier and self.judge.box is not None:
            slopes = jax.tree.map(lambda size: units.value / size, self._sizes(units, x))
            bound_multipliers = (slopes, slopes)
        has_barrier = ~self.judge.constraints.is_equality & self.method.is_barrier
        multipliers = jnp.where(has_barrier, units.multipliers, 0)
        return schedule._replace(multipliers=multipliers, bound_multipliers=bound_multipliers)

    def start(self, x: Vector, schedule: Schedule, radius: Array | None, valid: Array) -> Rounds:
        run = self.loop.start(Point(*self.loop.objective.evaluate(x)[:3]), radius, valid)
        run = run if schedule.bound_multipliers is None else run._replace(caution=None)
        return Rounds(
            run, schedule, _unjudged(run.point, schedule), count(), run.counts, run.status, count()
        )

    def resume(self, x: Vector, state: State, radius: Array | None, valid: Array) -> Rounds:
        """Go on with the stored multipliers and penalty. An unfinished round starts again."""
        old = state.schedule
        schedule = old._replace(error=jnp.full_like(old.error, jnp.inf), stuck=count())
        radius = state.radius if radius is None else radius
        rounds = self.start(x, schedule, radius, valid & (state.version == FORMAT_VERSION))
        kept = {"memory": state.memory, "warm": state.warm, "second_order": state.second_order}
        return rounds._replace(run=rounds.run._replace(**kept))

    def finish(self, rounds: Rounds) -> Rounds:
        start = rounds.run.point.x

        def advance(carry: tuple[Rounds, Array]) -> tuple[Rounds, Array]:
            rounds = lax.while_loop(lambda r: r.status == RUNNING, self._advance, carry[0])
            if self.gtol is not None and not self.judge.constraints.size:
                return rounds, carry[1]
            return self._audit(rounds, start, carry[1] < _MAX_AUDITS), carry[1] + 1

        return lax.while_loop(lambda carry: carry[0].status == RUNNING, advance, (rounds, count()))[
            0
        ]

    def _audit(self, rounds: Rounds, start: Vector, may_go_on: Array) -> Rounds:
        """Confirm the status that the rounds have come to, or find where they can go on."""
        run, schedule, best = rounds[:3]
        eps, extent = self.judge.objective.eps, self._extent(run, schedule)
        stats = Stats(*rounds.counts)
        effort = stats.grad_evals + stats.hvp_evals
        auditor = Auditor(self.judge, schedule.units, start, extent, run.caution, effort)
        is_suspect = rounds.status == int(Status.INFEASIBLE)
        is_candidate, probes = jnp.zeros((), bool), 0
        if self.gtol is None:
            # Where the objective's own gradient vanishes, it gives the KKT test no scale.
            is_near = (rounds.status == int(Status.STALLED)) & (best.primal_error <= eps**0.5)
            is_level, probes = auditor.is_stationary(best.point.x, best.multipliers, is_near)
            is_candidate = is_near & (is_level | (best.dual_error <= eps**0.5))
            is_doubtful = is_near & ~is_candidate
            is_candidate |= rounds.status == int(Status.CONVERGED)
        else:
            is_doubtful = is_candidate

        latest = best.point._replace(x=self._placed(run.point.x, schedule))
        audit = auditor.descend(
            tree.where(is_suspect, latest, best.point),
            best.multipliers,
            schedule.mu,
            is_suspect,
            is_suspect | is_candidate | is_doubtful,
        )
        found = audit.last
        runs_off = ~is_suspect & found.runs_off
        has_moved = (audit.fall > jnp.where(is_suspect, _RESTORED, eps**0.5)) & ~runs_off
        is_early = is_suspect & (schedule.stuck < self._most_stuck())
        goes_on = (has_moved | is_early) & may_go_on
        is_infeasible = is_suspect & ~has_moved & (found.passed | found.runs_off)
        status = first_status(
            (is_infeasible, Status.INFEASIBLE),
            (is_candidate & found.is_lowest & ~runs_off & ~has_moved, Status.CONVERGED),
            (is_suspect | is_candidate, Status.STALLED),
            otherwise=rounds.status,
        )

        point = self.judge.objective.first_order(found.point.x)
        # While the rounds were stuck, the multipliers grew and μ fell for nothing.
        eased = jnp.maximum(schedule.mu, 0.1 * jnp.sqrt(schedule.mu * self.method.mu))
        restored = self._without_estimates(schedule, point.x)._replace(mu=eased)
        afresh = tree.where(is_suspect, restored, schedule)
        afresh = afresh._replace(error=jnp.full_like(schedule.error, jnp.inf), stuck=count())
        moved = rounds._replace(
            run=run._replace(point=point),
            schedule=afresh,
            best=_unjudged(point, afresh),
            idle=count(),
        )
        ended = rounds._replace(
            run=run._replace(progress=stopping.mark_runoff(run.progress, runs_off)),
            best=best._replace(point=tree.where(is_infeasible & ~goes_on, point, best.point)),
        )
        evaluations = audit.evaluations + probes + 1
        return tree.where(has_moved & goes_on, moved, ended)._replace(
            status=jnp.where(goes_on, RUNNING, status),
            counts=rounds.counts + tally(value_evals=evaluations, grad_evals=evaluations),
        )

    def _extent(self, run: Run, schedule: Schedule) -> Array:
        return jnp.maximum(run.progress.extent, schedule.units.length)

    def _most_stuck(self) -> int:
        """Each stuck round cuts μ a hundredfold, so this many take it past the dtype's digits."""
        return 10 if self.judge.objective.eps < 1e-10 else 5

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
        gtol, max_steps = self.gtol, self.loop.limits.max_steps
        run = self._minimise(rounds, max_steps - rounds.counts[0])
        counts = rounds.counts + run.counts + tally(value_evals=1, grad_evals=1)
        estimates, error = self._estimates(run.point.x, old)
        x, judge = self._placed(run.point.x, estimates), self.judge
        if judge.box is not None:
            box = judge.box.near(judge.objective, x, run.caution, self._extent(run, old))
            judge = judge._replace(box=box)
        verdict = judge.verdict(x, estimates.multipliers, old.units)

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
        is_stuck = schedule.stuck >= self._most_stuck()
        status = first_status(
            (solved, Status.CONVERGED),
            ((rounds.number == 0) & (run.status == int(Status.NONFINITE)), Status.NONFINITE),
            (is_unbounded, Status.UNBOUNDED),
            (counts[0] >= max_steps, Status.MAX_STEPS),
            ((is_stuck | (schedule.stuck == _SUSPECT)) & ~is_feasible, Status.INFEASIBLE),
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
            caution=last.caution,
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


def _unjudged(point: Point, schedule: Schedule) -> Verdict:
    return Verdict(point, schedule.multipliers, *[jnp.full_like(point.value, jnp.inf)] * 5)
