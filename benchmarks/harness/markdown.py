"""Markdown output shared by the reports."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table padded so that it also reads well in a terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def number(value: float | None, spec: str = ".3g") -> str:
    return "-" if value is None else format(value, spec)


def mark(passed: bool) -> str:
    return "yes" if passed else "NO"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:  # Anything larger rounds to four digits.
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"
