"""The interface behind which every subproblem solver sits."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import tree
from .._linalg.control import count
from .._linalg.krylov.curvature import Curvature
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator
from .._results.base import AbstractResult
from .._results.messages import describe
from .._results.status import Status, first_status

_STEP_MESSAGES = {
    Status.MAX_STEPS: (
        "A limit on iterations came before the step was shown to be optimal. Raise the solver's "
        "`max_steps`, or for an ill-conditioned Hessian use `MoreSorensen`, or `IPSSM` with a "
        "preconditioner."
    ),
    Status.STALLED: (
        "The step could not be shown to be optimal: rounding hides the curvature that decides its "
        "value. Try a smaller radius, better scaled variables, or float64, which needs "
        "`jax_enable_x64`. Check too that the Hessian is symmetric."
    ),
}


class StepStats(eqx.Module):
    """The work of one subproblem: the solver's iterations, and products with the Hessian."""

    iterations: Array
    hvp_evals: Array


class Step(AbstractResult):
    """The answer to a trust-region subproblem.

    Attributes:
        p: The step, with the structure of `grad`. It is always finite and inside the region.
        value: The model g·p + ½pᵀHp at `p`.
        multiplier: λ ≥ 0 in (H + λM)p = −g. `Steihaug` and `Dogleg` give a least-squares estimate.
        on_boundary: Whether the radius limited the step.
        hard_case: Whether H + λM is singular, so that `p` includes a leftmost eigenvector.
        status: A `Status` code.
        stats: `iterations` and `hvp_evals`.
    """

    p: Vector
    value: Array
    multiplier: Array
    on_boundary: Array
    hard_case: Array
    status: Array
    stats: StepStats

    @property
    def message(self) -> str:
        """The status in words, with what to try. Read it outside `jit`."""
        text = describe(self.status)
        for status, words in _STEP_MESSAGES.items():
            text = text.replace(describe(np.asarray(status)), words)
        return text

    def _summary(self) -> dict[str, Any]:
        names = ("p", "value", "multiplier", "on_boundary", "hard_case")
        return {name: getattr(self, name) for name in names} | vars(self.stats)


class Subproblem(NamedTuple):
    """Minimise g·p + ½pᵀHp on a Euclidean ball. Other norms are changes of variable."""

    hessian: AbstractOperator
    grad: Vector
    forcing: Array | None = None
    """The relative residual that an outer iteration needs. None asks for the global solution."""


class Candidate(NamedTuple):
    """A solver's result. `length` is the Euclidean norm of `p`."""

    p: Vector
    value: Array
    length: Array
    multiplier: Array
    on_boundary: Array
    hard_case: Array
    status: Array
    iterations: Array
    products: Array
    slope: Array | None = None
    """g·p, if the solver knows it anyway."""
    projections: Array | None = None
    """Vp for a low-rank Hessian's rows V, if the solver knows it without a pass over them."""
    region_length: Array | None = None
    """‖p‖_M, if a preconditioner M shapes the region."""

    @staticmethod
    def of(p: Vector, value: Array, *, products: Array | int = 0) -> "Candidate":
        """A step of which only the model's value is known, for a solver that isn't exact."""
        status = outcome(value, jnp.ones((), bool))
        known = {"length": tree.norm(p), "iterations": count(1), "products": count(products)}
        return no_step(p)._replace(p=p, value=value, status=status, **known)

    @property
    def extent(self) -> Array:
        """The length to compare with the radius."""
        return self.length if self.region_length is None else self.region_length

    def scaled(self, factor: Array) -> "Candidate":
        """A multiple of the step. Its `value` is left to the caller."""
        names = ("p", "length", "slope", "projections", "region_length")
        return self._replace(**{name: tree.scale(factor, getattr(self, name)) for name in names})


class Hint(NamedTuple):
    """A warm start of one number ≥ 0, or NaN for none. It adds no leaf to a stored state."""

    value: Array


class AbstractSolver(eqx.Module):
    """A solver splits its work in two, so that a rejected step repeats only the second part."""

    needs_matrix: ClassVar[bool] = False
    takes_parts: ClassVar[bool] = False

    def is_exact(self) -> bool:
        """Whether the step meets the optimality conditions, from which its derivatives come."""
        return False

    def least_curvature(self, work: Any) -> tree.Scalar:
        """The least eigenvalue if the solver has it, to half of its digits. Otherwise 0."""
        return 0.0

    def is_direct(self) -> bool:
        """Whether it solves the subproblem in full, rather than improving a step bit by bit."""
        return self.needs_matrix

    def init(self, grad: Vector) -> Any:
        """The warm start that `solve` hands from one model to the next."""
        return None

    def learn(self, warm: Any, ratio: Array) -> Any:
        """The warm start, once its step has gained this multiple of what it promised."""
        return warm

    def prepare(self, problem: Subproblem) -> Any:
        """The work that doesn't depend on the radius."""
        return problem

    def setup_products(self, work: Any) -> int:
        """The products that `prepare` took."""
        return 0

    def region_unit(self, work: Any) -> tree.Scalar:
        """The region's norm of a typical step of unit length."""
        return 1.0

    def first_reach(self) -> float:
        """The multiple of the usual first radius that suits this solver."""
        return 1.0

    def known_curvature(self, work: Any) -> Curvature | None:
        """The model's most negative curvature, if `prepare` has found it anyway."""
        return None

    def derivative_preconditioner(self) -> Any:
        """The `AbstractPreconditioner` for the linear solve of a solution's derivative, if any."""
        return None

    @abc.abstractmethod
    def solve(self, work: Any, radius: Array, warm: Any) -> tuple[Candidate, Any]:
        """The step for a positive, finite radius, and the next warm start."""


class AbstractExactSolver(AbstractSolver):
    def is_exact(self) -> bool:
        return True


def outcome(value: Array, converged: Array) -> Array:
    return first_status(
        (~jnp.isfinite(value), Status.NONFINITE),
        (converged, Status.CONVERGED),
        otherwise=Status.MAX_STEPS,
    )


def choose_rtol(own: float | None, forcing: Array | None, standalone: float) -> tree.Scalar:
    """A tolerance set on the solver overrides that of the outer iteration."""
    if own is not None:
        return own
    return standalone if forcing is None else jnp.maximum(forcing, standalone)


def check_solver(solver: object) -> None:
    if solver is not None and not isinstance(solver, AbstractSolver):
        raise TypeError(
            f"`solver` must be a solver object, such as `trjax.GLTR()`, not {solver!r}."
        )


def check_options(solver: AbstractSolver, max_steps: int | None, **tolerances: Any) -> None:
    name = type(solver).__name__
    for option, value in tolerances.items():
        is_number = isinstance(value, int | float | np.number)
        if not (0 <= value < 1 if is_number else value is None or eqx.is_array(value)):
            raise ValueError(f"`{name}({option}={value!r})`: give a number in [0, 1), or None.")
    if max_steps is not None or getattr(type(solver), "max_steps", None) is not None:
        check_count(solver, "max_steps", max_steps, least=0)


def check_count(owner: object, option: str, value: object, *, least: int) -> None:
    if not isinstance(value, int) or value < least:
        name = type(owner).__name__
        raise ValueError(f"`{name}({option}={value!r})`: give a Python int ≥ {least}.")


def no_step(like: Vector) -> Candidate:
    zero, no = jnp.zeros((), tree.dtype(like)), jnp.zeros((), bool)
    return Candidate(
        tree.zeros_like(like), zero, zero, zero, no, no, outcome(zero, no), count(), count()
    )
