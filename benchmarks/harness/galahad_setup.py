"""What GALAHAD needs before it will run."""

import importlib
import os
from types import ModuleType

_NAME_LENGTH = 30  # Its strings are Fortran's, of fixed length.

DENSE_SOLVERS = {
    "definite_linear_solver": "potr".ljust(_NAME_LENGTH),
    "symmetric_linear_solver": "sytr".ljust(_NAME_LENGTH),
}


def load(package: str) -> ModuleType:
    """One of its packages. Call it in a worker, since a hard problem can end the process."""
    os.environ.update(OMP_CANCELLATION="TRUE", OMP_PROC_BIND="TRUE")
    return importlib.import_module(f"galahad.{package}")
