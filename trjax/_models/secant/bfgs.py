"""The dense BFGS model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._defaults import solvers
from ..._defaults.sizes import FACTORED_BFGS_SIZE
from ..._linalg import dense, tree
from ..._linalg.tree import Vector
from ..._operators.base import MAX_DENSE_SIZE, Dense
from ..._subproblem.base import AbstractSolver, check_solver
from ..._subproblem.dense.known_inverse import DenseWithInverse
from ..._subproblem.dense.more_sorensen import MoreSorensen
from ..._subproblem.low_rank.solver import LowRankExact
from ..base import AbstractMethod, Model, Trial, flat_curvature
from ..objective import AbstractObjective, Point
from . import updates as secant

_MOST_SHRINK = 0.5


class _Memory(NamedTuple):
    matrix: Array
    has_pairs: Array
    softening: Array
    inverse: Array | None
    """Kept where a factorisation at each step would cost too much."""


class BFGS(AbstractMethod):
    """BFGS with a dense n × n matrix. It needs gradients only, and can stop at a saddle.

    BFGS is slow to correct a matrix that is too stiff, so before each update the matrix is scaled
    by sᵀy/sᵀBs, kept between ½ and 1. This is Oren and Luenberger's self-scaling, restricted.

    Attributes:
        solver: The subproblem solver. The default is the exact step for up to 200 variables.
            Beyond that it is the dogleg, from an inverse that is updated too, or `Steihaug()` under
            constraints. `LowRankExact()` asks for the exact step, which keeps to its `max_steps`
            and to the tighter of its tolerances.
    """

    solver: AbstractSolver | None = None

    def __check_init__(self) -> None:
        check_solver(self.solver)

    def choose_solver(self, objective: AbstractObjective, x: Vector) -> AbstractSolver:
        size = tree.size(x)
        if size > MAX_DENSE_SIZE:
            raise ValueError(
                f"`method=BFGS()` keeps a dense matrix, and takes at most {MAX_DENSE_SIZE} "
                f"variables, not {size}. Use `trjax.LBFGS()`."
            )
        if isinstance(self.solver, LowRankExact):
            return _dense_counterpart(self.solver, size)
        return self.solver or solvers.for_bfgs(size)

    def patience(self) -> int:
        return 40

    def init(self, objective: AbstractObjective, point: Point) -> _Memory:
        gamma = flat_curvature(objective, point)
        identity = jnp.eye(tree.size(point.x), dtype=gamma.dtype)
        inverse = identity / gamma if len(identity) > FACTORED_BFGS_SIZE else None
        return _Memory(gamma * identity, jnp.zeros((), bool), jnp.ones_like(gamma), inverse)

    def resume(self, objective: AbstractObjective, point: Point, memory: _Memory) -> _Memory:
        return tree.where(memory.has_pairs, memory, self.init(objective, point))

    def model(self, objective: AbstractObjective, point: Point, memory: _Memory) -> Model:
        matrix = memory.softening * memory.matrix
        hessian = (
            Dense(matrix)
            if memory.inverse is None
            else DenseWithInverse(matrix, memory.inverse, memory.softening)
        )
        return Model(hessian, objective.rescale(point.grad))

    def learn(self, memory: _Memory, trial: Trial) -> _Memory:
        s, y = map(tree.flatten, secant.secant_vectors(trial))
        gain = trial.grad_size / trial.step.length
        pair = secant.Pair(gain, tree.dot(s, s), tree.dot(s, y), tree.dot(y, y))
        keep = secant.is_informative(trial) & pair.is_convex()
        stiffness, identity = pair.stiffness(), jnp.eye(len(s), dtype=s.dtype)
        y, image = gain * y, dense.matvec(memory.matrix, s)
        # If rounding has cost the matrix its definiteness, it starts afresh.
        is_sound = memory.has_pairs & (tree.dot(s, image) > 0)
        shrink = jnp.clip(tree.dot(s, y) / tree.dot(s, image), _MOST_SHRINK, 1)
        matrix = jnp.where(is_sound, shrink * memory.matrix, stiffness * identity)
        image = jnp.where(is_sound, shrink * image, stiffness * s)
        matrix += secant.bfgs_change(s, y, image, tree.dot)
        inverse = memory.inverse
        if inverse is not None:
            preimage = jnp.where(is_sound, dense.matvec(inverse, y) / shrink, y / stiffness)
            start = jnp.where(is_sound, inverse / shrink, identity / stiffness)
            inverse = jnp.where(keep, start + _inverse_change(s, y, preimage), inverse)
        return _Memory(
            matrix=jnp.where(keep, matrix, memory.matrix),
            has_pairs=memory.has_pairs | keep,
            softening=secant.next_softening(memory.softening, trial, keep),
            inverse=inverse,
        )


def _dense_counterpart(solver: LowRankExact, size: int) -> AbstractSolver:
    """The same iteration on a dense matrix, where one tolerance serves both stopping tests."""
    tolerances = [tol for tol in (solver.easy_tol, solver.hard_tol) if tol is not None]
    if not tolerances and solver.max_steps == LowRankExact().max_steps:
        return solvers.for_matrix(size)
    return MoreSorensen(min(tolerances, default=None), solver.max_steps)


def _inverse_change(s: Array, y: Array, preimage: Array) -> Array:
    """The BFGS update of B⁻¹, where `preimage` is B⁻¹y."""
    curvature = tree.dot(s, y)
    w = (0.5 * (1 + tree.dot(y, preimage) / curvature) * s - preimage) / curvature
    return jnp.outer(s, w) + jnp.outer(w, s)
