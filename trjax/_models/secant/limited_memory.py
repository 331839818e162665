"""Limited-memory quasi-Newton models."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.dense.inverse_bfgs import InverseBFGS
from ..._linalg.tree import Vector
from ..._operators.low_rank import Compact
from ..._subproblem.base import AbstractSolver, check_solver
from ..._subproblem.low_rank.bfgs import BFGSMatrix
from ..._subproblem.low_rank.solver import LowRankExact
from ..base import AbstractMethod, Model, Trial, flat_curvature
from ..objective import AbstractObjective, Point
from . import updates as secant
from .history import PairHistory, commit, draft_pair, empty_history, unrolled_weights, with_gradient
from .updates import Pair


class _Memory(NamedTuple):
    history: PairHistory
    gamma: Array
    """The curvature assumed outside the span of the pairs."""
    softening: Array
    """A factor on the whole model, below 1 while the steps find no positive curvature."""


class _AbstractLimitedMemory(AbstractMethod):
    memory: eqx.AbstractVar[int]
    solver: eqx.AbstractVar[AbstractSolver | None]

    def __check_init__(self) -> None:
        check_solver(self.solver)
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"`memory` must be a Python int of at least 1, not {self.memory!r}.")

    def choose_solver(self, objective: AbstractObjective, x: Vector) -> AbstractSolver:
        return LowRankExact() if self.solver is None else self.solver

    def patience(self) -> int:
        return 20 + 2 * self.memory

    def init(self, objective: AbstractObjective, point: Point) -> _Memory:
        gamma = flat_curvature(objective, point)
        return _Memory(
            empty_history(self.memory, objective.rescale(point.grad)), gamma, jnp.ones_like(gamma)
        )

    def resume(self, objective: AbstractObjective, point: Point, memory: _Memory) -> _Memory:
        history = with_gradient(memory.history, objective.rescale(point.grad))
        gamma = jnp.where(
            jnp.any(history.gains != 0), memory.gamma, flat_curvature(objective, point)
        )
        return memory._replace(history=history, gamma=gamma)

    def model(self, objective: AbstractObjective, point: Point, memory: _Memory) -> Model:
        return Model(self._matrix(memory), objective.rescale(point.grad))

    @abc.abstractmethod
    def _matrix(self, memory: _Memory) -> Compact: ...


class _AbstractLBFGS(_AbstractLimitedMemory):
    def _matrix(self, memory: _Memory) -> BFGSMatrix:
        history = memory.history._replace(gains=memory.softening * memory.history.gains)
        gamma = memory.softening * memory.gamma
        return BFGSMatrix(
            diagonal=gamma,
            factors=history.rows,
            # The default solver never reads the weights, and the compiler then drops them.
            weights=unrolled_weights(history, gamma, secant.bfgs_change),
            gram=history.gram,
            inverse=InverseBFGS(
                gamma, history.gains, history.ages(), history.gram, history.inverse_r
            ),
            projections=history.projections / history.grad_norm,
            grad_norm=history.grad_norm,
        )

    def learn(self, memory: _Memory, trial: Trial) -> _Memory:
        draft = draft_pair(memory.history, trial)
        pair = self._adjust(draft.pair, trial)
        keep = secant.is_informative(trial) & pair.is_convex()
        return _Memory(
            history=commit(draft._replace(pair=pair), trial, keep),
            gamma=jnp.where(keep, pair.stiffness(), memory.gamma),
            softening=secant.next_softening(memory.softening, trial, keep),
        )

    def _adjust(self, pair: Pair, trial: Trial) -> Pair:
        return pair


class LBFGS(_AbstractLBFGS):
    """Limited-memory BFGS in a trust region. It needs gradients only, and can stop at a saddle.

    A step takes one gradient and two passes over the history. Rejected steps add their pairs too,
    unless the model was wildly wrong there. Memory is at most 2·`memory` + 10 vectors, and
    the default optimality test needs about 25 more at the end.

    Attributes:
        memory: The number of secant pairs kept.
        solver: The subproblem solver; by default `LowRankExact()`.
    """

    memory: int = 10
    solver: AbstractSolver | None = None


class LMBFGS(_AbstractLBFGS):
    """`LBFGS` with the secant equation of Yang et al. (2013), which also uses function values.

    Each y is scaled by 1 + θ/sᵀy, where θ = 6(f − f₊) + 3(g + g₊)ᵀs. That gives the curvature at
    the end of the step to one order more than plain BFGS.

    It departs from the paper in these ways:

    - The scale may be negative, so it is kept between 0.1 and 10. It is 1 where θ is within the
      rounding error of f, as it is near most solutions.
    - The matrix is the true BFGS matrix of the stored pairs, because the paper's vectors aᵢ can
      make it indefinite once a pair is dropped. It starts from yᵀy/sᵀy times I for the latest
      scaled y, in place of I, so that it doesn't depend on the scale of f.
    - A pair with no positive curvature is left out, and the model is softened until one has it.
      A rejected step adds its pair, unless the model was wildly wrong there.
    - The radius, the acceptance of a step and the stopping tests are those of `minimize`, in place
      of Algorithm 3's. The paper's test of ‖s‖ ≤ 1e-8 ends most of its runs far from a solution.

    Attributes:
        memory: The number of secant pairs kept. The paper uses 3.
        solver: The subproblem solver; by default `LowRankExact()`. The paper uses `Steihaug()`.
    """

    memory: int = 10
    solver: AbstractSolver | None = None

    def _adjust(self, pair: Pair, trial: Trial) -> Pair:
        # θ is six times the gap between the true reduction and the trapezoid rule's.
        scale = 1 + 6 * trial.cubic_term / trial.slope_change
        return pair._replace(gain=pair.gain * jnp.clip(scale, 0.1, 10))


class LSR1(_AbstractLimitedMemory):
    """Limited-memory symmetric rank-one updates in a trust region. It needs gradients only.

    The model may be indefinite, so it can follow negative curvature that its steps have met. It
    usually needs more steps than `LBFGS`, and each takes seven passes over the history.

    Attributes:
        memory: The number of secant pairs kept.
        solver: The subproblem solver; by default `LowRankExact()`.
    """

    memory: int = 10
    solver: AbstractSolver | None = None

    def _matrix(self, memory: _Memory) -> Compact:
        history, gamma, _ = memory
        weights = unrolled_weights(history, gamma, secant.sr1_change)
        return Compact(gamma, history.rows, weights, history.gram)

    def learn(self, memory: _Memory, trial: Trial) -> _Memory:
        history = commit(draft_pair(memory.history, trial), trial, secant.is_informative(trial))
        # A γ within the spectrum would give the model negative curvature that f doesn't have.
        squares = jnp.diagonal(history.gram)
        ss, yy = squares[: self.memory], squares[self.memory :]
        sy = jnp.abs(jnp.diagonal(history.gram, self.memory))
        stiffness = yy / tree.nonzero(jnp.maximum(sy, 0.1 * jnp.sqrt(ss * yy)))
        gamma = 1.2 * jnp.max(history.gains * stiffness)
        return memory._replace(history=history, gamma=jnp.where(gamma > 0, gamma, memory.gamma))
