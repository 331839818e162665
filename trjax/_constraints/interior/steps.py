"""The loop's steps: one factor and one direction for each model, then shorter steps along it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.krylov.curvature import Curvature
from ..._loop.state import Run
from ..._loop.steps import AbstractSteps
from ..._loop.stopping import AbstractStopping
from ..._results.status import RUNNING
from ..._subproblem.base import Candidate, no_step
from .directions import Aim, Direction, find_direction, no_direction, reach, right_side
from .forms import Form
from .iterate import BARRIER, LANDING, RESTORING, Course, residual
from .model import Model, build_model
from .program import Program
from .region import Region, fit_region


class Search(NamedTuple):
    """The tries on one model."""

    aim: Aim
    direction: Direction
    radius: Array
    """That of the first try."""
    part: Array
    """Of the direction, for the next try."""
    tries: Array
    corrects: Array
    """Whether the next try is a second-order correction."""
    shortfall: Array
    """What that adds to the residual."""
    violation: Array
    """Of the last try."""
    goes_on: Array


class Proposal(NamedTuple):
    model: Model
    region: Region
    search: Search
    direction: Direction
    part: Array


def no_search(program: Program, c: Array) -> Search:
    zero, no, none = jnp.zeros((), c.dtype), jnp.zeros((), bool), no_direction(program, c)
    aim = Aim(zero, none.gaps, no, jnp.zeros(none.gaps.shape, bool))
    return Search(aim, none, zero, zero, jnp.zeros((), jnp.int32), no, none.y, zero, no)


@dataclasses.dataclass(frozen=True)
class NewtonSteps(AbstractSteps):
    program: Program
    form: Form

    def build(self, run: Run, stopping: AbstractStopping) -> tuple[Run, tuple[Model, Region]]:
        model, course = build_model(self.program, self.form, run.point, run.standard)
        iterate, search = model.point.local, no_search(self.program, model.point.local.c)
        is_due = (iterate.errors.relative <= course.landing.error_level) | (course.idle == 1)
        is_landing = course.phase == LANDING
        aim = search.aim._replace(mu=course.mu, is_held=is_landing & iterate.is_held)

        r = residual(model.program, course.units, iterate, course.mu)
        a, b, _ = right_side(model, course, aim, r)
        b = jnp.where(course.phase == RESTORING, b, (b + r) * ~self.program.constraints.is_equality)
        radius = run.radius / course.units.length
        region = fit_region(model, course, (a, b), radius, run.status == RUNNING)

        lands = is_landing | (is_due & region.is_convex & (course.phase == BARRIER))
        search = search._replace(aim=aim._replace(lands=lands), radius=run.radius)
        run = run._replace(point=model.point, standard=course, warm=search)
        run = run.spend(hvp_evals=self.form.products, subproblem_iters=region.factors)
        return run, (model, region)

    def propose(
        self, run: Run, stepper: tuple[Model, Region], way_out: Curvature | None
    ) -> tuple[Run, Candidate]:
        (model, region), search, course = stepper, run.warm, run.standard
        is_first, radius = search.tries == 0, search.radius / course.units.length
        solves = is_first | search.corrects
        found, aim, _ = find_direction(
            model,
            region,
            course,
            search.aim,
            search.shortfall,
            is_first=is_first,
            wanted=solves & region.is_definite & (run.status == RUNNING),
            radius=radius,
        )
        found = _with_way_out(model, region, course, found, radius)
        longest = jnp.fmin(found.reach, radius / tree.max_abs(found.x))
        part = jnp.where(aim.lands, 1, jnp.where(solves, longest, search.part))
        direction = tree.where(solves, found, search.direction)
        search = search._replace(
            aim=aim,
            direction=tree.where(is_first, found, search.direction),
            part=jnp.where(is_first, part, search.part),
        )
        step = no_step(direction.x)._replace(
            p=Proposal(model, region, search, direction, part),
            length=part * tree.max_abs(direction.x) * course.units.length,
            iterations=is_first * region.factors,
        )
        return run._replace(warm=search, standard=course._replace(mu=aim.mu)), step


def _with_way_out(
    model: Model, region: Region, course: Course, direction: Direction, radius: Array
) -> Direction:
    """At a saddle the step goes on along the negative curvature, as far as x is large."""
    program, iterate = model.program, model.point.local
    length = jnp.minimum(radius, 0.5 * jnp.maximum(tree.max_abs(model.sizes.x), 1))
    v = jnp.where(tree.dot(region.way_out, direction.x) < 0, -length, length) * region.way_out
    moves = program.sides(program.inward(v), model.jacobian.mv(v) * (course.phase != RESTORING))
    gaps = direction.gaps + moves * program.is_side()
    return direction._replace(
        x=direction.x + v,
        gaps=gaps,
        reach=reach(iterate.gaps, gaps),
        slope=direction.slope + 0.5 * length**2 * region.curvature,
    )
