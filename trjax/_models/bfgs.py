"""The dense BFGS model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.tree import Vector
from .._operators import MAX_DENSE_SIZE, Dense
from .._subproblem.base import AbstractSolver, check_solver
from .._subproblem.low_rank import LowRankExact
from .._subproblem.spectral import exact_dense_solver
from .._subproblem.steihaug import Steihaug
from . import secant
from .base import AbstractMethod, Model, Trial, flat_curvature
from .objective import AbstractObjective, Point


class _Memory(NamedTuple):
    matrix: Array
    has_pairs: Array
    softening: Array


class BFGS(AbstractMethod):
    """BFGS with a dense n × n matrix. It needs gradients only, and can stop at a saddle.

    Attributes:
        solver: The subproblem solver. The default is the exact step for up to 200 variables, and
            `Steihaug()` beyond. `LowRankExact()` also asks for the exact step.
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
        if isinstance(self.solver, LowRankExact) or (self.solver is None and size <= 200):
            return exact_dense_solver(size)
        return self.solver or Steihaug()

    def patience(self) -> int:
        return 40

    def init(self, objective: AbstractObjective, point: Point) -> _Memory:
        gamma = flat_curvature(objective, point)
        identity = jnp.eye(tree.size(point.x), dtype=gamma.dtype)
        return _Memory(gamma * identity, jnp.zeros((), bool), jnp.ones_like(gamma))

    def resume(self, objective: AbstractObjective, point: Point, memory: _Memory) -> _Memory:
        return tree.where(memory.has_pairs, memory, self.init(objective, point))

    def model(self, objective: AbstractObjective, point: Point, memory: _Memory) -> Model:
        hessian = Dense(memory.softening * memory.matrix)
        return Model(hessian, objective.rescale(point.grad), 0, counts_products=False)

    def learn(self, memory: _Memory, trial: Trial) -> _Memory:
        s, y = map(tree.flatten, secant.secant_vectors(trial))
        gain = trial.grad_size / trial.step.length
        pair = secant.Pair(gain, tree.dot(s, s), tree.dot(s, y), tree.dot(y, y))
        keep = secant.is_informative(trial) & pair.is_convex()
        first = pair.stiffness() * jnp.eye(len(s), dtype=s.dtype)
        # If rounding has cost the matrix its definiteness, it starts afresh.
        is_sound = memory.has_pairs & (tree.dot(s, dense.matvec(memory.matrix, s)) > 0)
        matrix = jnp.where(is_sound, memory.matrix, first)
        matrix = matrix + secant.bfgs_change(s, gain * y, dense.matvec(matrix, s), tree.dot)
        return _Memory(
            matrix=jnp.where(keep, matrix, memory.matrix),
            has_pairs=memory.has_pairs | keep,
            softening=secant.next_softening(memory.softening, trial, keep),
        )
