"""What a job gives the runner. Its module has `build(is_small, dtype)`, which returns a `Job`.

That of a job which is no batch also takes `times`, a multiple of its size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

OURS = "trjax"


class Job(NamedTuple):
    size: str
    inputs: tuple[np.ndarray, ...]
    solvers: dict[str, Callable[..., tuple[Any, Any]]]
    """Each maps the inputs to an answer and its claim of success. `OURS` comes first."""
    error: Callable[[Any], float]
    """Of an answer in float64 NumPy arrays, computed without JAX."""
    tolerance: float
