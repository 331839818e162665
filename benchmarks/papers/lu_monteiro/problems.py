"""The paper's problems from sif2jax, at the paper's sizes where those can be set."""

import dataclasses

from benchmarks.papers.lu_monteiro.paper import ROWS
from benchmarks.problems.cutest import loader

_RENAMED = {"DIXMAANA": "DIXMAANA1"}
_SIZE_PARAMETERS = {
    "ARGLINA": {"n": 387, "m": 774},
    "ARGLINB": {"n": 387, "m": 774},
    "ARGLINC": {"n": 388, "m": 776},
    "CVXBQP1": {},  # Its constructor takes no size.
    "EIGENBLS": {"n": 33},
    "EIGENCLS": {"n": 33, "m": 16},
    "ENGVAL1": {"_n": 19999},
    "FMINSRF2": {"p": 141},
    "FMINSURF": {"p": 141},
    "FREUROTH": {},  # Its constructor takes no size above 5000.
    "TOINTGSS": {"_n": 20000},
    "VARDIM": {"N": 19999},
    **{name: {"px": 113, "py": 113} for name in ROWS if name.startswith("OBSTCL")},
    **{name: {"q": 56} for name in ROWS if name.startswith("TORSION")},
}

# Problems whose values can't be compared with the paper's at any size, with the reason.
OTHER_DEFINITIONS = {"PENALTY3": "sif2jax's constant term has the opposite sign"}


def load(name: str) -> loader.Problem:
    parameters = _SIZE_PARAMETERS.get(name, {"n": ROWS[name].n})
    problem = loader.load(_RENAMED.get(name, name), **parameters)
    if name in ("OBSTCLBM", "OBSTCLBU"):
        # They share OBSTCLBL's bounds, which sif2jax gives them at the default size alone.
        return dataclasses.replace(problem, bounds=load("OBSTCLBL").bounds)
    return problem
