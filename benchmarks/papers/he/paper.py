"""The figures that the paper prints."""

from typing import NamedTuple

TOLERANCE = 5e-6
TEST_INTERVAL = 5
"""The paper applies its stopping test at every fifth iteration."""


class Row(NamedTuple):
    radius: float
    cg_steps: int
    scaling: float
    contractions: int | str


class Table(NamedTuple):
    example: int
    is_scaled: bool
    rows: tuple[Row, ...]


TABLES = {
    "1": Table(
        example=1,
        is_scaled=True,
        rows=(
            Row(1e4, 1, 0.01, 10),
            Row(1e5, 1, 0.14, 15),
            Row(1e6, 7, 11.05, 120),
            Row(2e6, 20, 47.17, 375),
            Row(3e6, 36, 97.13, 690),
            Row(5e6, 63, 215.32, 1100),
            Row(8e6, 111, 573.93, 1765),
            Row(1e7, 146, 867.98, 2625),
        ),
    ),
    "1.2": Table(
        example=1,
        is_scaled=False,
        rows=(
            Row(2e6, 20, 1, 1495),
            Row(3e6, 36, 1, 3445),
            Row(5e6, 63, 1, 8690),
            Row(8e6, 111, 1, "> 15000"),
            Row(1e7, 146, 1, "> 20000"),
        ),
    ),
    "2": Table(
        example=2,
        is_scaled=True,
        rows=(
            Row(1e4, 1, 0.02, 10),
            Row(1e5, 1, 0.19, 15),
            Row(1e6, 1, 3.37, 20),
            Row(1e7, 12, 86.58, 165),
            Row(1e8, 116, 2572.47, 1575),
        ),
    ),
}
