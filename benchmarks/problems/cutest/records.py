"""The result of one solver on one problem."""

from dataclasses import dataclass, field

# Solved means: max |gradient| <= max(the first number, the second * its value at the start).
GTOLS = {"float64": (1e-5, 1e-9), "float32": (1e-3, 1e-5)}
# With bounds the gradient is projected. With other constraints the KKT residual takes its place.
KKT_TOLERANCE = 1e-5

COUNTS = ("steps", "value_evals", "grad_evals", "hvp_evals", "subproblem_iters")

# Statuses that the runner gives; all others are the solver's own.
TIME_LIMIT = "time limit"
COMPILE_LIMIT = "compile time limit"
CRASHED = "crashed"
ERROR = "error"


@dataclass
class Record:
    """Times are in seconds. A field is `None` where the run ended before it was known."""

    problem: str
    solver: str
    n: int
    time_limit: float
    machine: str
    status: str = ERROR
    solved: bool = False
    claimed_success: bool = False
    time: float | None = None
    compile_time: float | None = None
    value: float | None = None
    grad_norm: float | None = None
    gtol: float | None = None
    counts: dict[str, int] = field(default_factory=dict)
