"""Set the records beside the paper's tables, in Markdown."""

from collections.abc import Sequence
from statistics import geometric_mean

from benchmarks.harness.markdown import duration, mark, number, table
from benchmarks.papers.lu_monteiro import paper
from benchmarks.papers.lu_monteiro.problems import OTHER_DEFINITIONS
from benchmarks.papers.lu_monteiro.records import Record

_TOLERANCE = 1e-5
# A smaller value in the paper stands for a minimum of zero.
_NEARLY_ZERO = 1e-6


def summary(records: Sequence[Record]) -> str:
    comparable = [record for record in records if not _difference(record)]
    matched = [record for record in comparable if _matches(record)]
    ratios = [r.evaluations / paper.ROWS[r.problem].mtr_evaluations for r in matched]
    header = ["Problem", "n", "Status", "Time", "Value", "Paper's best", "Excess", "Matches"]
    sections = [
        "# Lu and Monteiro's Tables 3 and 4",
        f"`ModifiedBarrier(LBFGS({paper.MEMORY}))` with `gtol={paper.GTOL:g}`, for about "
        f"{records[0].time_limit:g} s at most. Without bounds it is plain L-BFGS. The excess is "
        "over the better valid value of MTR, the paper's code, and LANCELOT. It is relative, or "
        f"absolute where that value is within {_NEARLY_ZERO:g} of zero, and a value matches if it "
        f"is at most {_TOLERANCE:g}. Evaluations add those of the function and the gradient.",
        f"{len(matched)} of {len(comparable)} comparable values match. On those, the evaluations "
        f"are {number(geometric_mean(ratios) if ratios else None)} times MTR's, as a "
        "geometric mean.",
        table([*header, "Evaluations", "MTR's", "LANCELOT's"], map(_row, records)),
        "## Measured on",
        "\n".join(f"- {machine}" for machine in sorted({r.machine for r in records})),
    ]
    return "\n\n".join(sections)


def _row(record: Record) -> list[object]:
    row, difference = paper.ROWS[record.problem], _difference(record)
    return [
        *(record.problem, number(record.n, "d"), record.status, duration(record.time)),
        *(number(record.value, ".6e"), number(paper.best_value(record.problem), ".6e")),
        "-" if difference else number(_excess(record), ".1e"),
        f"not comparable: {difference}" if difference else mark(_matches(record)),
        *(number(record.evaluations, "d"), row.mtr_evaluations, row.lancelot_evaluations),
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
