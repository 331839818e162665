"""The methods of SciPy's `minimize`: the nearest of trjax's, and the conventions of each."""

from typing import Any, NamedTuple

from ..._models.newton import Newton
from ..._models.secant.bfgs import BFGS
from ..._models.secant.limited_memory import LBFGS
from ..._subproblem.dense.dogleg import Dogleg
from ..._subproblem.dense.more_sorensen import MoreSorensen
from ..._subproblem.krylov.gltr import GLTR
from ..._subproblem.krylov.steihaug import Steihaug
from .options import Defaults
from .results import Codes


class Method(NamedTuple):
    nearest: Any
    codes: Codes
    refused: Defaults
    tol_is_gtol: bool = True
    has_other_tests: bool = True
    """Whether SciPy can succeed without meeting `gtol`."""
    norm: float = float("inf")
    """The order of the norm that `gtol` bounds."""
    out_of_evaluations: int | None = None
    """The `status` at the limit on evaluations, if SciPy's method has such a limit."""


_USUAL = Codes(0, 1, 2, 3, 2, 5, 6, 99)
_DIRECT_SEARCH = Codes(0, 2, -1, 3, -1, -1, -1, 99)

_DIFFERENCES = {"eps": 2.0**-26, "finite_diff_rel_step": None, "workers": None}
_LINE_SEARCH = _DIFFERENCES | {"c1": 1e-4, "c2": 0.9}
_TRUST_REGION = {"max_trust_radius": 1000, "eta": 0.15, "inexact": True} | dict.fromkeys(
    ("subproblem_maxiter", "workers")
)
_TNC = (
    _DIFFERENCES
    | {"eps": 1e-8, "maxCGit": -1, "eta": -1, "rescale": -1}
    | dict.fromkeys(("stepmx", "accuracy", "minfev"), 0)
    | dict.fromkeys(("scale", "offset", "mesg_num"))
)
_TRUST_CONSTR = {
    "initial_constr_penalty": 1,
    "initial_barrier_parameter": 0.1,
    "initial_barrier_tolerance": 0.1,
} | dict.fromkeys(("factorization_method", "finite_diff_rel_step", "workers"))
_NO_TARGET = {"f_target": -float("inf")}


def _trust_region(solver: Any) -> Method:
    return Method(Newton(solver), _USUAL, _TRUST_REGION, has_other_tests=False, norm=2)


def _derivative_free(codes: Codes, out_of_evaluations: int, refused: Defaults) -> Method:
    return Method(None, codes, refused, tol_is_gtol=False, out_of_evaluations=out_of_evaluations)


METHODS = {
    "bfgs": Method(BFGS(), _USUAL, _LINE_SEARCH | {"hess_inv0": None}, has_other_tests=False),
    "cg": Method(LBFGS(), _USUAL, _LINE_SEARCH | {"c2": 0.4}, has_other_tests=False),
    "l-bfgs-b": Method(
        LBFGS(),
        _USUAL._replace(nonfinite=2),
        _DIFFERENCES | {"eps": 1e-8, "maxls": 20},
        out_of_evaluations=1,
    ),
    "tnc": Method(None, Codes(0, 3, 4, 6, 6, -1, -1, 7), _TNC, out_of_evaluations=3),
    "newton-cg": Method(
        Newton(Steihaug()), _USUAL, _LINE_SEARCH, tol_is_gtol=False, has_other_tests=False
    ),
    "trust-ncg": _trust_region(Steihaug()),
    "trust-krylov": _trust_region(GLTR()),
    "trust-exact": _trust_region(MoreSorensen()),
    "dogleg": _trust_region(Dogleg()),
    # SciPy's 2, for a collapsed radius, would be read as a success.
    "trust-constr": Method(None, Codes(1, 0, -1, -1, -1, 4, -1, 3), _TRUST_CONSTR),
    "slsqp": Method(None, Codes(0, 9, 8, 5, 5, 4, 4, 99), _DIFFERENCES, tol_is_gtol=False),
    "nelder-mead": _derivative_free(
        _DIRECT_SEARCH, 1, {"initial_simplex": None, "adaptive": False}
    ),
    "powell": _derivative_free(_DIRECT_SEARCH, 1, {"direc": None}),
    "cobyla": _derivative_free(Codes(0, 3, 7, -2, -1, 2, 6, 30), 3, _NO_TARGET),
    "cobyqa": _derivative_free(
        Codes(0, 6, -2, -2, -2, -1, -1, 3), 5, _NO_TARGET | {"scale": False}
    ),
}
