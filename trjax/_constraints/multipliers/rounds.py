"""The stages of a multiplier method: a round of the loop on a penalised objective, and an audit."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.precision import HALF, ROUGH, ROUNDING, TIGHT
from ..._linalg.tree import Vector
from ..._loop.driver import Stage, drive
from ..._loop.parts.stopping import GradientReduction
from ..._loop.run import Run
from ..._loop.trust_region import TrustRegion
from ..._models.objective import Point
from ..._results.status import RUNNING, Status, first_status
from ..audit import MAX_AUDITS, Auditor
from ..optimality import Errors, Judged
from .estimates import judge
from .schedule import Penalties, Schedule

_MAX_ROUNDS = 100
_SUSPECT = 3
"""After so many stuck rounds the violation is audited, before μ has pressed x into a cusp."""
_CLOSER = 0.7
"""A round that leaves less than this part of the error is worth another."""
_LOST_GROWTH, _LOST_ERROR = 10, 100
"""A round is undone if its error has grown by the first factor, and beyond the second."""


class Rounds(NamedTuple):
    run: Run
    schedule: Schedule
    best: Judged
    is_mid_round: Array
    """Whether `run` has been paused, so that the next round is the rest of it."""
    number: Array
    audits: Array
    status: Array

    @staticmethod
    def first(run: Run, schedule: Schedule, point: Point, is_mid_round: Array) -> "Rounds":
        """`point` is the run's, with the value and gradient of the plain objective."""
        best = Judged(point, Errors.unknown(schedule.multipliers))
        return Rounds(run, schedule, best, is_mid_round, count(), count(), run.status)


class MultiplierStages(NamedTuple):
    penalties: Penalties
    inner: TrustRegion
    """It has the plain objective, and each round swaps in its own."""
    wanted_rate: float
    """A round that leaves more than this part of the error lowers μ."""
    gtol: Array | None
    """In the user's units."""
    start: Vector

    def solve(self, rounds: Rounds) -> Rounds:
        stages = [Stage(self._round)]
        if self.gtol is None or self.penalties.conditions.constraints.size:
            stages.append(Stage(self._audit, self._needs_audit))
        return drive(stages, rounds)

    @property
    def _eps(self) -> float:
        return self.inner.objective.eps

    def _round(self, rounds: Rounds) -> Rounds:
        old, eps, run = rounds.schedule, self._eps, self._minimise(rounds)
        estimates, error = self.penalties.estimates(run.point.x, old)
        found = self._judged(run, estimates)
        errors, old_score = found.errors, rounds.best.errors.score

        # With too weak a penalty the objective can pull x far from the constraints.
        ran_off = run.status == int(Status.UNBOUNDED)
        has_strayed = ~(error <= jnp.maximum(_LOST_GROWTH * old.error, _LOST_ERROR))
        has_strayed &= run.status != int(Status.MAX_STEPS)  # The rest of the round may come back.
        is_lost = ran_off | has_strayed | jnp.isnan(errors.residual)
        is_paused = ((run.status == int(Status.MAX_STEPS)) | (run.status == RUNNING)) & ~is_lost
        schedule = self.penalties.following(old, estimates, error, is_lost, self.wanted_rate)
        # A barrier that is too weak lets x run off outside its bounds, which shows nothing.
        outside = tree.max_abs(tree.subtract(run.point.x, found.point.x))
        is_unbounded = ran_off & (errors.violation <= eps**HALF)
        is_unbounded &= ~(outside > eps**ROUGH * tree.max_abs(run.point.x))
        is_better = (~is_lost & ~(errors.score > old_score)) | is_unbounded
        is_spent = _is_exact(old, eps) & _is_exact(schedule, eps) & ~(error < _CLOSER * old.error)

        if self.gtol is None:
            is_solved = errors.relative <= eps**ROUNDING
        else:
            is_solved = errors.residual <= self.gtol
        # Only a round that has settled has looked for negative curvature.
        is_solved &= ~is_lost & ~is_paused
        best = tree.where(is_better | is_solved, found, rounds.best)
        is_feasible, is_stuck = (
            best.errors.violation <= eps**HALF,
            self.penalties.is_stuck(schedule),
        )
        status = first_status(
            (is_solved, Status.CONVERGED),
            ((rounds.number == 0) & (run.status == int(Status.NONFINITE)), Status.NONFINITE),
            (is_unbounded, Status.UNBOUNDED),
            (run.status == int(Status.MAX_STEPS), Status.MAX_STEPS),
            (is_paused, RUNNING),
            ((is_stuck | (schedule.stuck == _SUSPECT)) & ~is_feasible, Status.INFEASIBLE),
            ((is_spent & ~is_lost) | is_stuck | (rounds.number >= _MAX_ROUNDS), Status.STALLED),
            otherwise=RUNNING,
        )
        run = tree.where(is_lost, rounds.run._replace(log=run.log), run)
        return rounds._replace(
            run=run._replace(radius=jnp.where(is_paused, run.radius, 0), log=run.log.evaluated()),
            schedule=tree.where(is_paused, old, schedule),
            best=best,
            is_mid_round=is_paused,
            number=rounds.number + ~is_paused,
            status=status,
        )

    def _minimise(self, rounds: Rounds) -> Run:
        method, last = self.penalties.for_round(self.inner, rounds.schedule), rounds.run
        stopping = method.plan.stopping
        assert isinstance(stopping, GradientReduction)
        factor = ~_is_exact(rounds.schedule, self._eps) * stopping.factor
        plan = method.plan._replace(stopping=dataclasses.replace(stopping, factor=factor))
        method = dataclasses.replace(method, plan=plan)
        point = method.objective.evaluate(last.point.x)
        # Under `vmap` a finished lane still runs, and an invalid start ends its round at once.
        fresh = method.start(point, last.radius, rounds.status == RUNNING, last.log)
        memory = method.plan.method.resume(method.objective, point, last.memory)
        fresh = fresh._replace(memory=memory, warm=last.warm, caution=last.caution)
        paused = fresh._replace(
            forcing=last.forcing, records=last.records, second_order=last.second_order
        )
        return method.finish(tree.where(rounds.is_mid_round, paused, fresh)).without_model()

    def _judged(self, run: Run, estimates: Schedule) -> Judged:
        x, conditions = self.penalties.placed(run.point.x, estimates), self.penalties.conditions
        if conditions.box is not None:
            box = conditions.box.near(conditions.objective, x, run.caution, _extent(run, estimates))
            conditions = conditions._replace(box=box)
        return judge(conditions, x, estimates.multipliers, estimates.units)

    def _needs_audit(self, rounds: Rounds) -> Array:
        status = rounds.status
        has_ended = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
        is_slow = (status == RUNNING) & rounds.is_mid_round
        return (status == int(Status.INFEASIBLE)) | is_slow | (has_ended & (self.gtol is None))

    def _audit(self, rounds: Rounds) -> Rounds:
        """Confirm the status that the rounds have come to, or find where they can go on."""
        (run, schedule, best), eps, stats = rounds[:3], self._eps, rounds.run.log.stats
        conditions, effort = self.penalties.conditions, stats.grad_evals + stats.hvp_evals
        auditor = Auditor(
            conditions, schedule.units, self.start, _extent(run, schedule), run.caution, effort
        )
        is_suspect, is_slow = rounds.status == int(Status.INFEASIBLE), rounds.status == RUNNING
        is_near = is_candidate = is_closed = jnp.zeros((), bool)
        probes = 0
        if self.gtol is None:
            is_solved = rounds.status == int(Status.CONVERGED)
            is_near = (rounds.status == int(Status.STALLED)) & (best.errors.primal <= eps**HALF)
            # Where the objective's own gradient vanishes, it gives the dual error no scale.
            is_level, is_closed, probes = auditor.balance(best, is_near | is_solved)
            is_candidate = is_solved | (is_near & (is_level | (best.errors.dual <= eps**HALF)))

        latest = best.point._replace(x=self.penalties.placed(run.point.x, schedule))
        audit = auditor.descend(
            tree.where(is_suspect, latest, best.point),
            best.errors.multipliers,
            schedule.mu,
            is_suspect,
            is_suspect | is_candidate | is_near | is_slow,
        )
        found = audit.last
        runs_off = ~is_suspect & ~is_slow & found.runs_off
        has_moved = (audit.fall > jnp.where(is_suspect, 0.5, eps**HALF)) & ~runs_off
        goes_on = has_moved & (is_slow | (rounds.audits < MAX_AUDITS))
        is_early = is_suspect & ~self.penalties.is_stuck(schedule)
        is_infeasible = is_suspect & ~is_early & ~has_moved & (found.passed | found.runs_off)
        # The square of a smaller violation is lost in the rounding of the other rows.
        is_infeasible &= schedule.error > eps**HALF
        status = first_status(
            (goes_on | is_early, RUNNING),
            (is_infeasible, Status.INFEASIBLE),
            (is_candidate & is_closed & found.is_lowest & ~runs_off & ~has_moved, Status.CONVERGED),
            (is_suspect | is_candidate, Status.STALLED),
            otherwise=rounds.status,
        )

        point = conditions.objective.first_order(found.point.x)
        run = run._replace(log=run.log.evaluated(audit.evaluations + probes + 1))
        moved = Rounds.first(
            run._replace(point=point),
            self.penalties.after_move(schedule, point.x, was_stuck=is_suspect),
            point,
            jnp.zeros((), bool),
        )
        records = run.records._replace(age=run.records.age + is_slow)
        stayed = rounds._replace(
            run=run._replace(has_run_off=runs_off, records=records),
            best=best._replace(point=tree.where(is_infeasible, point, best.point)),
        )
        return tree.where(goes_on, moved, stayed)._replace(
            number=rounds.number, audits=rounds.audits + ~is_slow, status=status
        )


def _is_exact(schedule: Schedule, eps: float) -> Array:
    """Once the multipliers have nothing left to learn, a round goes to working precision."""
    return schedule.error <= eps**TIGHT


def _extent(run: Run, schedule: Schedule) -> Array:
    return jnp.maximum(run.records.extent, schedule.units.length)
