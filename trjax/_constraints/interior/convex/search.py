"""Mehrotra's method on a convex quadratic program, and then Newton's on its active set.

Both kinds of step factor the same system, so that it is compiled once. The iterates may lie outside
the bounds, as no function of the user's is evaluated at them.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import COARSE, FINE, HALF, ROUGH, ROUNDING, TIGHT
from ...._loop.loop import AbstractSearch
from ...._loop.watch import Log, Row, Watch
from ...._results.status import first_status
from ..newton.directions import TO_THE_BOUNDARY, reach
from ..newton.forms import Form, SparseForm
from ..newton.system import Factored, System
from ..polish import RETRY
from ..program import Program
from .quadratic import Quadratic

_BLANK, _START, _BARRIER, _POLISH, SOLVED, ABANDONED = range(6)
_SWAPS, _SWAPS_IF_WARM = 3, 8
"""The steps that a polish may take to find the active set."""
_NEAR = 1e-3
"""The error at which the active set of a strictly convex problem is worth a guess."""
_SOLVES = 8
"""The most that refine one step of the polish."""
_RELAXATION = 1e-4
"""Each side gives way by this times μ."""
_PATIENCE = 15
"""So many steps must halve the error, or the problem may be infeasible or unbounded."""


class Interior(NamedTuple):
    u: Array
    y: Array
    slacks: Array
    duals: Array
    """All zero until the start has been chosen."""
    infeasibility: Array
    """The part of the first residuals that is left."""
    first_gap: Array


class OnActiveSet(NamedTuple):
    u: Array
    y: Array
    is_active: Array
    swaps_left: Array


class Convex(NamedTuple):
    job: Array
    interior: Interior
    polish: OnActiveSet
    target: Array
    """The error at which to try the next polish."""
    least_error: Array
    idle: Array
    log: Log

    @staticmethod
    def blank(program: Program, x: Array, log: Log) -> "Convex":
        y, one = jnp.zeros(program.constraints.size, x.dtype), jnp.ones((), x.dtype)
        u, is_side = jnp.zeros_like(x), program.is_side()
        sides = jnp.zeros(is_side.shape, x.dtype)
        interior, polish = (
            Interior(u, y, sides + 1, sides, one, one),
            OnActiveSet(u, y, is_side, count()),
        )
        return Convex(count(_BLANK), interior, polish, one, one, count(), log)

    @property
    def is_over(self) -> Array:
        return self.job >= SOLVED

    def started(self, qp: Quadratic, x: Array, multipliers: Array, is_warm: Array) -> "Convex":
        """At this point if nothing has been done yet. A warm start goes straight to the polish."""
        program = qp.program
        is_active = program.is_side() & program.sides(program.distances(x) <= 0, multipliers > 0)
        u, y = (x - qp.origin) / qp.lengths, multipliers / qp.units.multipliers
        polishes = is_warm | ~jnp.any(program.is_side())
        started = self._replace(
            job=jnp.where(polishes, count(_POLISH), _START),
            polish=OnActiveSet(u, y, is_active, count(_SWAPS_IF_WARM)),
            # Where the solution may not be unique, the active set shows late.
            target=jnp.where(qp.is_definite, jnp.full_like(self.target, _NEAR), program.eps**HALF),
        )
        return tree.where(self.job == _BLANK, started, self)

    def point(self, qp: Quadratic) -> tuple[Array, Array]:
        """x, exactly on its active bounds once it has been polished, and y."""
        program, is_inside = qp.program, self.job == _BARRIER
        u, y = tree.where(is_inside, self.interior[:2], self.polish[:2])
        x = program.on_bounds(
            program.clip(qp.origin + qp.lengths * u), ~is_inside & self.polish.is_active
        )
        return x, jnp.where(program.constraints.is_equality, y, jnp.maximum(y, 0))


class _Solved(NamedTuple):
    turns: Array
    goes_on: Array
    du: Array
    dy: Array
    products: Array
    """The sz that the next solve aims at."""
    slacks: Array
    duals: Array
    """The changes in both."""
    correction: Array
    """The size of the last one."""


class _Model(NamedTuple):
    system: System
    factored: Factored
    stiffness: Array
    """z/s for each side."""


@dataclasses.dataclass(frozen=True)
class ConvexSearch(AbstractSearch[Convex, _Model, Convex]):
    qp: Quadratic
    form: Form
    max_steps: Array
    watch: Watch

    def goes_on(self, state: Convex) -> Array:
        return ~state.is_over & state.log.has_steps(self.max_steps)

    def build(self, state: Convex) -> tuple[_Model, Convex]:
        qp, program, job = self.qp, self.qp.program, state.job
        is_polish, dtype = job == _POLISH, qp.grad.dtype
        # The start minimises the objective plus the squared distances from the sides that are near.
        near = program.is_side() / (1 + jnp.maximum(qp.distances, 0) ** 2)
        stiffness = jnp.where(job == _START, near, state.interior.duals / state.interior.slacks)
        is_active = is_polish & state.polish.is_active
        is_free = ~(program.is_fixed() | jnp.logical_or(*program.on_variables(is_active)))
        is_kept = ~is_polish | program.on_rows(is_active, True)
        free = is_free.astype(dtype)
        # Without a damping, rounding would move x along a set of equally good solutions.
        diagonal = ~qp.is_definite * (program.eps**FINE * tree.nonzero(qp.peaks))
        # Likewise y, where rows depend on each other.
        give = jnp.where(qp.is_definite, 0, jnp.asarray(program.eps**HALF, dtype))
        barrier = jnp.add(*program.on_variables(stiffness))
        softness = program.on_rows(1 / tree.nonzero(stiffness))
        system = System(
            self.form,
            qp.hessian if program.box is None else qp.hessian.scaled(free, free),
            qp.jacobian.scaled(is_kept.astype(dtype), free),
            jnp.where(is_polish, diagonal, barrier),
            jnp.where(is_polish, jnp.where(is_kept, give, 1), softness),
            is_free,
            qp.peaks,
            jnp.ones((), dtype),
        )
        return _Model(system, system.factor(jnp.zeros((), dtype)), stiffness), state

    def attempt(self, model: _Model, tries: Convex) -> Convex:
        state, job, qp, program = tries, tries.job, self.qp, self.qp.program
        is_factored, is_live = self.form.is_definite(model.factored.values), self.goes_on(state)
        placed = self._placed(state.polish)
        solved = self._solve(model, state._replace(polish=placed), is_live & is_factored)
        polish, is_solved = self._polished(placed, solved)
        interior, error, guess = self._stepped(state, solved)

        is_due = (job == _BARRIER) & (error <= state.target)
        is_record = (error < 0.5 * state.least_error) | (job != _BARRIER)
        idle = jnp.where(is_record, 0, state.idle + 1)
        has_interior = jnp.any(state.interior.duals > 0)
        swaps = (
            (polish.swaps_left > 0) & is_factored & jnp.any(polish.is_active != placed.is_active)
        )
        after_polish = first_status(
            (is_solved & is_factored, SOLVED),
            (swaps, _POLISH),
            (~jnp.any(program.is_side()) | (state.target < program.eps), ABANDONED),
            (has_interior, _BARRIER),
            otherwise=_START,
        )
        is_lost = ~(is_factored & jnp.isfinite(error)) | (idle >= _PATIENCE)
        following = first_status((is_lost, ABANDONED), (is_due, _POLISH), otherwise=_BARRIER)
        is_polish = job == _POLISH
        following = jnp.where(is_polish, after_polish, following)
        # Far along a ray, the rounding of Hx would pass for a balance of the slope.
        size = tree.max_abs(jnp.where(is_polish, polish.u, interior.u))
        has_run_off = ~qp.is_definite & (size > program.eps**-HALF)
        after = Convex(
            job=jnp.where(has_run_off, ABANDONED, following),
            interior=tree.where(~is_polish, interior, state.interior),
            polish=tree.where(is_polish, polish, tree.where(is_due, guess, state.polish)),
            target=jnp.where(is_due, RETRY * error, state.target),
            least_error=jnp.where(is_record & ~is_polish, error, state.least_error),
            idle=idle,
            log=state.log.spend(steps=1, subproblem_iters=1),
        )
        return self._reported(after, is_live) if self.watch.is_on else after

    def conclude(self, model: _Model, tries: Convex) -> Convex:
        return tries

    def _placed(self, polish: OnActiveSet) -> OnActiveSet:
        program = self.qp.program
        below, above = program.on_variables(self.qp.distances)
        at_lower, at_upper = program.on_variables(polish.is_active)
        u = jnp.where(at_lower, -below, jnp.where(at_upper, above, polish.u))
        return polish._replace(u=u, y=polish.y * program.on_rows(polish.is_active, True))

    def _solve(self, model: _Model, state: Convex, wanted: Array) -> _Solved:
        """Each solve refines the last: a predictor's for the corrector, or the polish's own."""
        qp, program, (system, factored, stiffness) = self.qp, self.qp.program, model
        is_polish, is_start, is_side = state.job == _POLISH, state.job == _START, program.is_side()
        slacks, duals = state.interior.slacks, state.interior.duals
        u, y = tree.where(is_polish, state.polish[:2], state.interior[:2])
        moves = qp.jacobian.mv(u)
        misses = qp.sides_at(u, moves) - jnp.where(is_start & is_side, 0, slacks)
        # With no point strictly inside the sides, the duals would grow without bound.
        misses += is_side * _RELAXATION * tree.dot(slacks, duals) / program.number_of_sides(u)
        slope, c = qp.lagrangian_grad(u, y), qp.c + moves
        is_exact = program.on_rows(is_polish & state.polish.is_active, True)
        softness = ~is_exact * system.softness

        def advance(last: _Solved) -> _Solved:
            pulls = is_side * (last.products / slacks - stiffness * misses - duals)
            pulls *= ~is_polish
            a = jnp.subtract(*program.on_variables(pulls + duals * ~is_polish)) - slope
            b = jnp.where(is_exact, -c, program.on_rows(pulls) * system.softness)
            # The damping of a polish stays out of its residual, and so is refined away.
            a -= system.hessian.mv(last.du) + ~is_polish * system.diagonal * last.du
            a += system.jacobian.rmv(last.dy)
            b -= system.jacobian.mv(last.du) + softness * last.dy
            more_u, more_y = self._inverse(system, factored, a, b, last.goes_on)
            du, dy = last.du + more_u, last.dy + more_y
            rows = (program.on_rows(pulls) - dy) * system.softness
            inward = is_side * program.sides(program.inward(du), rows)
            ds, dz = inward + misses, pulls - stiffness * inward
            left = tree.dot(
                slacks + reach(slacks, ds, 1.0) * ds, duals + _reach(duals, dz, 1.0) * dz
            )
            gap = tree.dot(slacks, duals)
            mu = jnp.minimum(left / gap, 1) ** 3 * gap / program.number_of_sides(gap)
            correction = tree.max_abs(more_u)
            is_refining = (correction > program.eps**ROUNDING * tree.max_abs(u + du)) & (
                correction < 0.5 * last.correction
            )
            # A step that has crossed a side will be made again on another set.
            sides = qp.sides_at(u + du, moves + qp.jacobian.mv(du))
            is_crossed = sides < -(program.eps**ROUGH) * tree.max_abs(u + du)
            is_refining &= ~jnp.any(is_crossed & ~state.polish.is_active)
            goes_on = jnp.where(is_polish, is_refining, last.turns == 0)
            goes_on &= last.turns + 1 < _SOLVES
            products = jnp.where(is_start | is_polish, 0, mu - ds * dz)
            return _Solved(last.turns + 1, goes_on, du, dy, products, ds, dz, correction)

        zeros, endless = jnp.zeros_like(slacks), jnp.full((), jnp.inf, u.dtype)
        first = _Solved(count(), wanted, 0 * u, 0 * y, zeros, zeros, zeros, endless)
        return loops.while_loop(lambda last: last.goes_on, advance, first)

    def _inverse(
        self, system: System, factored: Factored, a: Array, b: Array, wanted: Array
    ) -> tuple[Array, Array]:
        if not isinstance(self.form, SparseForm):
            return system.solve_penalised(factored, a, b)
        # A large problem has modes that the penalty barely restrains.
        rtol = self.qp.program.eps**COARSE
        solution = system.solve(factored, a, b, rtol=rtol, noise=None, wanted=wanted).solution
        return solution[: len(a)], solution[len(a) :]

    def _stepped(self, state: Convex, solved: _Solved) -> tuple[Interior, Array, OnActiveSet]:
        """The next iterate, its error, and the active set that the step suggests."""
        qp, program, old, is_start = self.qp, self.qp.program, state.interior, state.job == _START
        is_side, ds, dz = program.is_side(), solved.slacks, solved.duals
        primal = jnp.where(is_start, 1, reach(old.slacks, ds, TO_THE_BOUNDARY))
        dual = jnp.where(is_start, 1, _reach(old.duals, dz, TO_THE_BOUNDARY))
        stepped = old.slacks + primal * ds, old.duals + dual * dz
        slacks, duals = tree.where(is_start, _inside(ds, dz, is_side), stepped)
        u, gap = old.u + primal * solved.du, tree.dot(slacks, duals)
        y = jnp.where(
            program.constraints.is_equality, old.y + dual * solved.dy, program.on_rows(duals)
        )
        left = jnp.where(is_start, 1, old.infeasibility * (1 - jnp.minimum(primal, dual)))
        first_gap = jnp.where(is_start, gap, old.first_gap)
        terms = jnp.abs(tree.dot(qp.grad, u)) + tree.dot(u, qp.hessian.mv(u))
        error = jnp.maximum(left, gap / (terms + state.target * first_gap))
        # Tapia's indicator: a side is active if its slack falls faster than its dual.
        is_active = is_side & (slacks * old.duals < duals * old.slacks)
        guess = OnActiveSet(u, y, is_active, count(_SWAPS))
        return Interior(u, y, slacks, duals, left, first_gap), error, guess

    def _polished(self, old: OnActiveSet, solved: _Solved) -> tuple[OnActiveSet, Array]:
        """A side leaves if its multiplier has the wrong sign, and joins if it has been crossed."""
        qp, program, eps = self.qp, self.qp.program, self.qp.program.eps
        u, y = old.u + solved.du, old.y + solved.dy
        moves, slope = qp.jacobian.mv(u), qp.lagrangian_grad(u, y)
        size, steepness = tree.max_abs(u), tree.max_abs([qp.grad, qp.peaks * u])
        stays = program.sides(program.inward(slope), y) >= -(eps**ROUNDING) * steepness
        is_crossed = qp.sides_at(u, moves) < -(eps**ROUNDING) * size
        is_active = program.is_side() & jnp.where(old.is_active, stays, is_crossed)
        is_met = jnp.abs(qp.c + moves) <= eps**TIGHT * (size + jnp.abs(qp.c))
        is_held = jnp.logical_or(*program.on_variables(old.is_active))
        is_level = is_held | (jnp.abs(slope) <= eps**TIGHT * (steepness + tree.max_abs(y)))
        is_solved = jnp.all(is_met | ~program.on_rows(old.is_active, True)) & jnp.all(is_level)
        is_solved &= jnp.all(is_active == old.is_active)
        return OnActiveSet(u, y, is_active, old.swaps_left - 1), is_solved

    def _reported(self, state: Convex, is_live: Array) -> Convex:
        x, y = state.point(self.qp)
        (_, value, _, _), errors = self.qp.judge(x, y)[0]
        row = Row.at(x, self.qp.program.objective.to_user(value), errors.residual)
        row = row._replace(subproblem_iters=count(1))
        return state._replace(log=self.watch.report(state.log, row, is_live))


def _reach(duals: Array, change: Array, share: float) -> Array:
    return reach(tree.nonzero(duals), change, share)


def _inside(slacks: Array, duals: Array, is_side: Array) -> tuple[Array, Array]:
    """Mehrotra's start: both are shifted until positive, and then to even their products."""
    slacks, duals = (
        is_side * (v - 1.5 * jnp.min(is_side * v, initial=0) + tree.eps(v) ** HALF)
        for v in (slacks, duals)
    )
    half = 0.5 * tree.dot(slacks, duals)
    return (
        jnp.where(is_side, slacks + half / jnp.sum(duals), 1),
        jnp.where(is_side, duals + half / jnp.sum(slacks), 0),
    )
