"""Pictures of solves, intervals, subproblems and benchmarks. They need matplotlib.

Each function takes an optional `ax` and returns what it drew on. They read concrete results, so
call them outside `jit`.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "`trjax.plot` needs matplotlib. Install it with `pip install matplotlib`."
    ) from error

from ._plot.intervals import band, contour, profile
from ._plot.performance import performance_profile
from ._plot.solve import history, path
from ._plot.subproblem import subproblem

__all__ = ["band", "contour", "history", "path", "performance_profile", "profile", "subproblem"]
