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
