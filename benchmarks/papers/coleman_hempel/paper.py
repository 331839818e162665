"""The layout of the paper's Tables 1 to 12, and its mean iterations for TRSQPF."""

from statistics import fmean
from typing import NamedTuple

SIZES = (20, 40, 80)
MUS = (1e-2, 1e-5, 1e-9, 1e-12, 1e-16)
PROBLEMS_PER_CELL = 10
RTOL = 0.01
CRASH_ITERATIONS = 20


class Table(NamedTuple):
    case: str
    n: int
    cell_means: tuple[float, ...]
    """Without the paper's adjustment for the work of its first multiplier."""

    @property
    def constraint_counts(self) -> tuple[int, ...]:
        return self.n // 4, self.n // 2, 3 * self.n // 4

    @property
    def mean(self) -> float:
        return fmean(self.cell_means)


_CELL_MEANS = {
    "general": (
        (2.9, 2.7, 2.8, 2.7, 3.4, 3.9, 2.5, 2.9, 3.0, 3.1, 3.4, 3.8, 2.6, 2.7, 3.0),
        (3.3, 3.2, 3.2, 3.3, 3.2, 3.3, 3.3, 2.8, 3.6, 2.6, 3.2, 4.2, 2.8, 3.2, 2.8),
        (3.9, 3.7, 3.3, 3.6, 3.8, 3.5, 5.3, 3.3, 3.5, 3.2, 3.6, 5.2, 3.2, 3.2, 2.5),
    ),
    "hard": (
        (2.8, 3.3, 3.5, 3.5, 3.6, 3.9, 2.9, 3.3, 4.2, 3.8, 2.3, 3.8, 4.6, 4.4, 4.1),
        (3.6, 3.0, 3.5, 3.3, 3.7, 3.3, 3.9, 3.0, 3.5, 3.7, 3.6, 5.0, 3.9, 4.0, 4.5),
        (3.5, 3.3, 3.5, 3.4, 3.0, 3.7, 4.4, 3.3, 3.4, 3.3, 2.9, 4.8, 3.7, 3.3, 3.5),
    ),
    "positive definite": (
        (2.0, 1.9, 2.2, 2.5, 2.4, 3.5, 2.4, 2.5, 2.9, 2.2, 2.8, 2.6, 2.0, 2.1, 2.2),
        (3.5, 2.1, 2.4, 2.3, 1.9, 3.1, 2.4, 2.0, 2.6, 2.2, 2.1, 3.3, 2.4, 2.4, 2.4),
        (2.8, 2.1, 2.0, 2.0, 2.2, 3.7, 3.2, 2.1, 2.1, 2.4, 3.1, 3.7, 2.3, 2.1, 2.1),
    ),
    "saddle point": (
        (1.3, 1.7, 1.4, 1.1, 1.9, 2.9, 2.5, 2.1, 2.7, 2.8, 5.3, 5.4, 4.1, 3.7, 3.4),
        (1.3, 1.1, 1.4, 1.3, 2.3, 1.9, 2.0, 2.1, 2.5, 2.8, 4.5, 4.1, 3.6, 3.7, 3.0),
        (1.4, 1.5, 1.6, 1.1, 1.0, 2.1, 1.8, 1.5, 1.6, 1.9, 3.2, 2.9, 3.4, 3.0, 2.4),
    ),
}

TABLES = dict(
    enumerate(
        (
            Table(case, n, means)
            for case, by_size in _CELL_MEANS.items()
            for n, means in zip(SIZES, by_size, strict=True)
        ),
        start=1,
    )
)
