"""The interfaces for writing your own subproblem solver or model."""

from ._models.base import AbstractMethod, Model, Trial
from ._operators.base import Dense, Product
from ._subproblem.base import AbstractSolver, Candidate, Subproblem

__all__ = [
    "AbstractMethod",
    "AbstractSolver",
    "Candidate",
    "Dense",
    "Model",
    "Product",
    "Subproblem",
    "Trial",
]
