"""Trust-region solvers for JAX. These names are the public interface; all else is private."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from . import extend, manifolds
from ._adapters.pickles import keep_released_modules as _keep_released_modules
from ._api.blank_state import blank_state
from ._api.find_sparsity import find_sparsity
from ._api.intervals import Profile
from ._api.least_squares import least_squares
from ._api.marginal import marginal
from ._api.minimize import minimize
from ._api.profile import profile
from ._api.propagate import propagate
from ._api.root import root
from ._api.solution import LeastSquaresSolution, Multipliers, RootSolution, Solution
from ._api.solve_subproblem import solve_subproblem
from ._constraints.interior.method import InteriorPoint
from ._constraints.multipliers.methods import AugmentedLagrangian, ModifiedBarrier, QuadraticPenalty
from ._inputs.functions.losses import Loss
from ._loop.host.listener import Snapshot
from ._loop.stored.state import State
from ._loop.watch import History, Stats
from ._models.fits.gauss_newton import GaussNewton
from ._models.newton import Newton
from ._models.secant.bfgs import BFGS
from ._models.secant.limited_memory import LBFGS, LMBFGS, LSR1
from ._operators.low_rank import LowRank
from ._operators.penalty import Penalty
from ._results.reason import Reason
from ._results.status import Status
from ._subproblem.base import Step, StepStats
from ._subproblem.dense.dogleg import Dogleg
from ._subproblem.dense.more_sorensen import MoreSorensen
from ._subproblem.ipssm.solver import IPSSM
from ._subproblem.krylov.cgpc import CGPC
from ._subproblem.krylov.gltr import GLTR
from ._subproblem.krylov.steihaug import Steihaug
from ._subproblem.low_rank.solver import LowRankExact
from ._subproblem.penalty import PenaltyExact
from ._subproblem.preconditioners import DiagonalPreconditioner, IncompleteCholesky

if _TYPE_CHECKING:
    from . import optax

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "CGPC",
    "GLTR",
    "IPSSM",
    "LBFGS",
    "LMBFGS",
    "LSR1",
    "AugmentedLagrangian",
    "DiagonalPreconditioner",
    "Dogleg",
    "GaussNewton",
    "History",
    "IncompleteCholesky",
    "InteriorPoint",
    "LeastSquaresSolution",
    "Loss",
    "LowRank",
    "LowRankExact",
    "ModifiedBarrier",
    "MoreSorensen",
    "Multipliers",
    "Newton",
    "Penalty",
    "PenaltyExact",
    "Profile",
    "QuadraticPenalty",
    "Reason",
    "RootSolution",
    "Snapshot",
    "Solution",
    "State",
    "Stats",
    "Status",
    "Steihaug",
    "Step",
    "StepStats",
    "blank_state",
    "extend",
    "find_sparsity",
    "least_squares",
    "manifolds",
    "marginal",
    "minimize",
    "optax",
    "profile",
    "propagate",
    "root",
    "solve_subproblem",
]

_keep_released_modules()


def __getattr__(name: str) -> _Any:
    # These need optional or slow imports, so they load on first use.
    if name in ("optax", "optimistix", "plot", "scipy"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'trjax' has no attribute {name!r}")
