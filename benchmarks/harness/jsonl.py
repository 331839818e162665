"""Results kept as JSON Lines, in a file that several processes may share."""

import contextlib
import dataclasses
import fcntl
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

RESULTS = Path(__file__).parents[1] / "results"


def read(path: Path, kind: Callable[..., T]) -> list[T]:
    return [kind(**json.loads(line)) for line in _lines(path)]


def append(path: Path, record: Any) -> None:
    """Add one dataclass instance."""
    with _locked(path), path.open("a") as file:
        file.write(json.dumps(dataclasses.asdict(record)) + "\n")


def drop(path: Path, kind: Callable[..., T], is_stale: Callable[[T], bool]) -> None:
    with _locked(path):
        lines = _lines(path)
        kept = [line for line in lines if not is_stale(kind(**json.loads(line)))]
        if len(kept) < len(lines):
            # By way of a second file, so that an interruption cannot lose earlier results.
            draft = path.with_name(path.name + ".tmp")
            draft.write_text("".join(line + "\n" for line in kept))
            draft.replace(path)


def _lines(path: Path) -> list[str]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [line for line in lines if line.strip()]


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    # The lock has a file of its own, because `drop` replaces the other.
    with path.with_name(path.name + ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
