"""Warnings for options that can have no effect in a call, whatever the size of its problem.

They run before the compiled call, so that its cache can't hide them.
"""

import numbers
from typing import Any

import numpy as np

from ..._constraints.multipliers.methods import AbstractMultiplierMethod
from ..._defaults.sizes import DENSE_NEWTON_SIZE
from ..._linalg.sparse.pattern import AUTO, Entries
from ..._models.base import AbstractMethod
from ..._models.fits.gauss_newton import GaussNewton
from ..._models.newton import Newton
from ..._models.secant.bfgs import BFGS
from ..._models.secant.limited_memory import LBFGS, LMBFGS, LSR1
from ..._subproblem.dense.more_sorensen import MoreSorensen
from ..._subproblem.krylov.base import preconditioner_of
from ..._subproblem.preconditioners import DiagonalPreconditioner, IncompleteCholesky
from .caller import warn


def check_loss_scale(loss: Any, loss_scale: Any) -> None:
    if loss is None and not (isinstance(loss_scale, numbers.Real) and loss_scale == 1):
        warn('`loss_scale` has no effect without a plain `loss`, such as `loss="huber"`.')


def check_multiplier_method(
    method: AbstractMultiplierMethod, has_functions: bool, bounds: Any, linear: Any
) -> None:
    if method.is_barrier and np.any(getattr(bounds, "keep_feasible", False)):
        warn(
            "`ModifiedBarrier` may evaluate points outside `bounds`, in spite of `keep_feasible`. "
            "Use any other `method` to stay inside."
        )
    # Projection keeps bounds or linear equalities, but not both at once.
    has_terms = bounds is not None and (method.is_barrier or linear is not None)
    if not (has_functions or has_terms):
        name = type(method).__name__
        kinds = "`bounds`, " * method.is_barrier + "`equality` or `inequality`"
        warn(
            f"`method={name}(...)` has no effect without {kinds}, so only the method inside it "
            "runs. Pass the constraints, or that method alone."
        )


def check_method(method: AbstractMethod, hvp: Any = None, hessian: Any = None) -> None:
    if isinstance(method, Newton):
        _check_newton(method, has_only_matrix=hessian is not None and hvp is None)
    elif isinstance(method, GaussNewton):
        if method.pattern is not None and not isinstance(method.solver, MoreSorensen | None):
            warn(
                f"`sparsity` serves direct steps, which `{type(method.solver).__name__}` doesn't "
                "take. Leave one of them out."
            )
    elif (hvp is not None or hessian is not None) and isinstance(
        method, BFGS | LBFGS | LMBFGS | LSR1
    ):
        warn(
            f"The steps of `{type(method).__name__}` use gradients alone, so "
            f"`{'hessian' if hvp is None else 'hvp'}` serves only the derivatives of the solution. "
            "Leave it out, or use `trjax.Newton()`."
        )


def check_constrained_method(method: AbstractMethod) -> None:
    """With general constraints, only a preconditioner can use a pattern, and it must be given."""
    if not isinstance(method, Newton | GaussNewton) or method.pattern is None:
        return
    is_direct = isinstance(method, GaussNewton) or isinstance(method.solver, MoreSorensen)
    if is_direct or method.pattern == AUTO:
        warn(
            "`sparsity` has no effect here: this method's direct steps allow no constraint but "
            "`bounds`. Use `trjax.InteriorPoint()`."
        )


def _check_newton(method: Newton, has_only_matrix: bool) -> None:
    solver = method.solver
    if method.curvature_steps is not None and (
        has_only_matrix or (solver and solver.needs_matrix and method.pattern is None)
    ):
        warn(
            "`curvature_steps` has no effect on a dense Hessian, whose search for negative "
            "curvature takes no products. Leave it out."
        )
    if method.pattern is None:
        return
    if solver is None and has_only_matrix:
        warn(
            "`sparsity` and `bandwidth` have no effect on the dense steps that `hessian` selects. "
            "Pass `hvp` in its place, or leave them out."
        )
    elif isinstance(solver, MoreSorensen) and not has_only_matrix:
        if isinstance(method.pattern, Entries) and method.pattern.size <= DENSE_NEWTON_SIZE:
            warn("`sparsity` and `bandwidth` have no effect on so few variables. Leave them out.")
    elif solver is not None and not _takes_pattern(preconditioner_of(solver)):
        warn(
            "`sparsity` and `bandwidth` serve `MoreSorensen` or a preconditioner, and this "
            f"`{type(solver).__name__}` has none that lacks one. Leave them out, or use a solver "
            "such as `trjax.GLTR(preconditioner=trjax.IncompleteCholesky())`."
        )


def _takes_pattern(preconditioner: Any) -> bool:
    if isinstance(preconditioner, DiagonalPreconditioner):
        own = (preconditioner.values, preconditioner.probes, preconditioner.pattern)
        return all(option is None for option in own)
    return isinstance(preconditioner, IncompleteCholesky) and preconditioner.pattern is None
