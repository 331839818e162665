"""The result of one solver on one problem, and the JSON Lines file that keeps such results."""

import dataclasses
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

# Solved means: max |gradient| <= max(ABSOLUTE_GTOL, RELATIVE_GTOL * its value at the start).
ABSOLUTE_GTOL = 1e-5
RELATIVE_GTOL = 1e-9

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


def read(path: Path) -> list[Record]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [Record(**json.loads(line)) for line in lines if line.strip()]


def append(path: Path, record: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(_line(record))


def overwrite(path: Path, records: Iterable[Record]) -> None:
    # By way of a second file, so that an interruption cannot lose earlier results.
    draft = path.with_name(path.name + ".tmp")
    draft.write_text("".join(map(_line, records)))
    draft.replace(path)


def _line(record: Record) -> str:
    return json.dumps(dataclasses.asdict(record)) + "\n"
