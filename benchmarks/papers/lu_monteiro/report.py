"""Set the records beside the paper's tables, in Markdown."""

from collections.abc import Sequence
from statistics import fmean, geometric_mean

from benchmarks.harness.markdown import duration, mark, number, table
from benchmarks.papers.lu_monteiro import paper
from benchmarks.papers.lu_monteiro.problems import OTHER_DEFINITIONS
from benchmarks.papers.lu_monteiro.records import Record

_TOLERANCE = 1e-5
# A smaller value in the paper stands for a minimum of zero.
_NEARLY_ZERO = 1e-6
_GROUP_HEADER = ["Bounds", "Values that match", "Evaluations over MTR's", "Reach MTR's value"]
_GROUP_HEADER += ["Evaluations to there, over MTR's", "Iterations", "MTR's"]
_EFFORT_HEADER = ["Evaluations", "To MTR's value", "MTR's", "LANCELOT's", "Iterations", "MTR's"]


def summary(records: Sequence[Record]) -> str:
    comparable = [record for record in records if not _difference(record)]
    header = ["Problem", "n", "Status", "Time", "Value", "Paper's best", "Excess", "Matches"]
    sections = [
        "# Lu and Monteiro's Tables 3 and 4",
        f"`ModifiedBarrier(LBFGS({paper.MEMORY}))` with `gtol={paper.GTOL:g}`, for about "
        f"{records[0].time_limit:g} s at most. Without bounds it is plain L-BFGS. The excess is "
        "over the better valid value of MTR, the paper's code, and LANCELOT. It is relative, or "
        f"absolute where that value is within {_NEARLY_ZERO:g} of zero, and a value matches if it "
        f"is at most {_TOLERANCE:g}. Evaluations add those of the function and the gradient.",
        "MTR stops at a looser test than `gtol`, so the like comparison is to MTR's own value. "
        "Ratios of evaluations are geometric means over the problems counted beside them, and the "
        "iterations for a subproblem are plain means over the same problems for both, as in the "
        "paper. Every figure leaves out the rows marked as not comparable.",
        table(_GROUP_HEADER, [_group(comparable, has_bounds) for has_bounds in (True, False)]),
        table([*header, *_EFFORT_HEADER], map(_row, records)),
        "## Measured on",
        "\n".join(f"- {machine}" for machine in sorted({r.machine for r in records})),
    ]
    return "\n\n".join(sections)


def _group(records: Sequence[Record], has_bounds: bool) -> list[object]:
    rows = [
        (r, paper.ROWS[r.problem]) for r in records if paper.has_bounds(r.problem) == has_bounds
    ]
    to_end = [r.evaluations / row.mtr_evaluations for r, row in rows if _matches(r)]
    to_goal = [n / row.mtr_evaluations for r, row in rows if (n := r.evaluations_to_goal)]
    valid = sum(paper.goal(r.problem) is not None for r, _ in rows)
    both = [(r.iterations, row.iterations) for r, row in rows if r.iterations and row.iterations]
    cells: list[object] = ["With" if has_bounds else "Without"]
    for ratios, total in ((to_end, len(rows)), (to_goal, valid)):
        cells += [f"{len(ratios)} of {total}", number(geometric_mean(ratios) if ratios else None)]
    return cells + [number(fmean(p[k] for p in both) if both else None, ".2f") for k in (0, 1)]


def _row(record: Record) -> list[object]:
    row, difference = paper.ROWS[record.problem], _difference(record)
    return [
        *(record.problem, number(record.n, "d"), record.status, duration(record.time)),
        *(number(record.value, ".6e"), number(paper.best_value(record.problem), ".6e")),
        "-" if difference else number(_excess(record), ".1e"),
        f"not comparable: {difference}" if difference else mark(_matches(record)),
        *(number(record.evaluations, "d"), number(record.evaluations_to_goal, "d")),
        *(row.mtr_evaluations, row.lancelot_evaluations),
        *(number(record.iterations, ".2f"), number(row.iterations, ".2f")),
    ]


def _difference(record: Record) -> str | None:
    if record.n not in (None, n := paper.ROWS[record.problem].n):
        return f"the paper has n = {n}"
    return OTHER_DEFINITIONS.get(record.problem)


def _excess(record: Record) -> float | None:
    if record.value is None:
        return None
    best = paper.best_value(record.problem)
    return (record.value - best) / (abs(best) if abs(best) > _NEARLY_ZERO else 1)


def _matches(record: Record) -> bool:
    excess = _excess(record)
    return excess is not None and excess <= _TOLERANCE
