"""Steps within bounds, by projection in the manner of Lin and Moré's TRON (1999).

A projected search along the gradient finds a Cauchy point, which fixes some variables at their
bounds. The subproblem on the others gives a direction for another projected search, and this
repeats while the searches keep meeting new bounds.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import loops, tree
from .._linalg.control import count, when
from .._linalg.krylov.curvature import Curvature, no_curvature
from .._linalg.tree import Vector
from .._loop.parts.stepper import Stepper
from .._models.base import AbstractMethod, Model
from .._subproblem.base import AbstractSolver, Candidate, Subproblem, no_step
from .sides import Sides

_MAX_FACES = 8


class _Path(NamedTuple):
    s: Vector
    gradient: Vector
    """Of the model, at s."""
    value: Array
    warm: Any
    turn: Array
    goes_on: Array
    iterations: Array
    products: Array


class _Search(NamedTuple):
    fraction: Array
    end: Vector
    image: Vector
    change: Array
    found: Array
    done: Array
    tries: Array


class BoxStepper(Stepper):
    def __init__(self, solver: AbstractSolver, model: Model, forcing: Array, box: Sides) -> None:
        self.solver, self.model, self.forcing, self.box = solver, model, forcing, box
        self.origin = tree.zeros_like(model.grad)
        self.steepest, self.slope = tree.normalize(self.uphill())

    def setup_products(self) -> int:
        return 0

    def region_unit(self) -> tree.Scalar:
        return self.solver.first_reach()

    def stopping_short(self, caution: Vector) -> Stepper:
        shy = copy.copy(self)
        shy.box = self.box.drawn_back(caution)
        return shy

    def uphill(self) -> Vector:
        return self.box.reduce(self.origin, self.model.grad)

    def escape(
        self, method: AbstractMethod, wanted: Array, effort: Array, tolerance: Array
    ) -> Curvature:
        """It looks among the free variables, and then also among those that nothing holds."""
        free = self.box.is_free(self.origin)
        loose = jax.tree.map(
            lambda is_free, g, low, high: is_free | ((jnp.abs(g) <= tolerance) & (low < high)),
            free,
            self.model.grad,
            self.box.lower,
            self.box.upper,
        )
        turns = 2 - tree.all_of(jnp.equal, free, loose)

        def search(carry: tuple[Array, Curvature]) -> tuple[Array, Curvature]:
            turn, earlier = carry
            hessian = self.model.hessian.restricted(tree.where(turn == 0, free, loose), 0.0)
            found = method.negative_curvature(self.model._replace(hessian=hessian), wanted, effort)
            return turn + 1, found._replace(products=found.products + earlier.products)

        _, found = loops.while_loop(
            lambda carry: wanted & (carry[0] < turns) & ~(carry[1].value < 0),
            search,
            (count(), no_curvature(self.origin)),
        )
        # Of the two signs, take the one that the bounds obstruct less.
        ways = [
            tree.scale(
                -1,
                self.box.reduce(self.origin, tree.scale(sign, tree.mask(loose, found.direction))),
            )
            for sign in (1, -1)
        ]
        room = tree.dot(ways[0], ways[0]) - tree.dot(ways[1], ways[1])
        is_first = jnp.where(room == 0, tree.dot(self.model.grad, ways[0]) <= 0, room > 0)
        return found._replace(direction=tree.where(is_first, *ways))

    def propose(self, radius: Array, warm: Any, escape: Curvature | None) -> tuple[Candidate, Any]:
        first = tree.scale(-radius, self.steepest)
        if escape is not None:
            first = tree.where(escape.value < 0, tree.scale(radius, escape.direction), first)

        def extend(path: _Path) -> _Path:
            direction, path = when(
                path.turn > 0, lambda c: self._on_face(c[1], radius), (first, path)
            )
            return self._search(path, direction)

        zero, yes = jnp.zeros_like(radius), jnp.ones((), bool)
        start = _Path(self.origin, self.model.grad, zero, warm, count(), yes, count(), count())
        path = loops.while_loop(
            lambda path: path.goes_on & (path.turn <= _MAX_FACES), extend, start
        )
        return no_step(path.s)._replace(
            p=path.s,
            value=path.value,
            length=tree.norm(path.s),
            iterations=path.iterations,
            products=path.products,
        ), path.warm

    def _on_face(self, path: _Path, radius: Array) -> tuple[Vector, _Path]:
        """The way to the subproblem's solution on the free variables."""
        hessian, solver, free = self.model.hessian, self.solver, self.box.is_free(path.s)
        # An iterative solver goes on from where it was, and a direct one solves for the whole step.
        afresh = (path.turn == 1) | solver.is_direct()
        base = tree.where(afresh, tree.subtract(path.s, tree.mask(free, path.s)), path.s)
        relative = tree.divide(base, radius)
        used = jnp.minimum(tree.dot(relative, relative), 1)
        room = radius * jnp.maximum(jnp.where(afresh, jnp.sqrt(1 - used), 1 - jnp.sqrt(used)), 1e-6)
        grad = tree.mask(free, tree.add(self.model.grad, hessian.mv(base)))
        forcing = jnp.fmin(self.forcing * self.slope / tree.norm(grad), 0.5)
        face = hessian.restricted(free, tree.nonzero(self.slope) / radius)
        work = solver.prepare(Subproblem(face, grad, forcing))
        step, warm = solver.solve(work, room * solver.region_unit(work), path.warm)
        # A preconditioner's region may reach beyond the ball.
        target = tree.add_scaled(base, jnp.fmin(room / step.length, 1), tree.mask(free, step.p))
        return tree.subtract(target, path.s), path._replace(
            warm=warm,
            iterations=path.iterations + step.iterations,
            products=path.products + step.products + solver.setup_products(work) + 1,
        )

    def _search(self, path: _Path, direction: Vector) -> _Path:
        """Backtrack along the projection of s + td until the model falls enough."""
        is_cauchy = path.turn == 0
        # The first breakpoint, rounded up so that its variable does reach the bound.
        corner = (1 + 8 * tree.eps(direction)) * self.box.room(path.s, direction)

        def backtrack(search: _Search) -> _Search:
            end = self.box.clip(tree.add_scaled(path.s, search.fraction, direction))
            move = tree.subtract(end, path.s)
            image = self.model.hessian.mv(move)
            slope, curvature = tree.dot(path.gradient, move), tree.dot(move, image)
            change = slope + 0.5 * curvature
            found = (change < 0) & (change <= 0.01 * slope)
            cut = jnp.where(slope < 0, -slope / curvature, 0.25)
            shorter = search.fraction * jnp.clip(cut, jnp.where(is_cauchy, 1e-6, 0.25), 0.5)
            on_face = jnp.where(search.tries < 5, jnp.maximum(shorter, corner), corner)
            is_hopeless = jnp.where(
                is_cauchy, ~(slope < 0) | (search.tries >= 30), ~(search.fraction > corner)
            )
            fraction = jnp.where(found, search.fraction, jnp.where(is_cauchy, shorter, on_face))
            return _Search(
                fraction, end, image, change, found, found | is_hopeless, search.tries + 1
            )

        one, no = jnp.ones_like(path.value), jnp.zeros((), bool)
        start = _Search(one, path.s, self.origin, one, no, no, count())
        last = loops.while_loop(lambda search: ~search.done, backtrack, start)
        moved = path._replace(
            s=last.end, gradient=tree.add(path.gradient, last.image), value=path.value + last.change
        )
        return tree.where(last.found, moved, path)._replace(
            turn=path.turn + 1,
            goes_on=is_cauchy | (last.found & (last.fraction >= corner)),
            products=path.products + last.tries,
        )
