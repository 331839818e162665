"""Trust-region solvers for JAX. These names are the public interface; all else is private."""

from ._api.minimize import minimize
from ._api.solution import Solution
from ._api.solve_subproblem import solve_subproblem
from ._models.newton import Newton
from ._status import Status
from ._subproblem.base import Step
from ._subproblem.dogleg import Dogleg
from ._subproblem.gltr import GLTR
from ._subproblem.more_sorensen import MoreSorensen
from ._subproblem.steihaug import Steihaug

__all__ = [
    "GLTR",
    "Dogleg",
    "MoreSorensen",
    "Newton",
    "Solution",
    "Status",
    "Steihaug",
    "Step",
    "minimize",
    "solve_subproblem",
]
