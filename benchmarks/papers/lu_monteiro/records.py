"""The result on one problem."""

from dataclasses import dataclass


@dataclass
class Record:
    """A field is `None` where the run ended before it was known."""

    problem: str
    time_limit: float
    machine: str
    status: str
    n: int | None = None
    value: float | None = None
    evaluations: int | None = None
    time: float | None = None
    iterations: float | None = None
    """The mean for a subproblem."""
    evaluations_to_goal: int | None = None
    """To reach the value at which MTR stopped."""
