"""Summarise the runs in Markdown."""

from collections.abc import Mapping
from statistics import geometric_mean

from benchmarks.harness.markdown import mark, number, table
from benchmarks.papers.yang import paper, printed
from benchmarks.papers.yang.paper import Row
from benchmarks.papers.yang.problems import PROBLEMS
from benchmarks.papers.yang.runs import MAX_STEPS, SPREAD, STARTS, Runs


def beside_paper(results: Mapping[Row, Runs]) -> list[str]:
    header = ["Problem", "n", "Evaluations", "‖g‖", "Paper's", "f", "Paper's", "Pass"]
    rows, passes = [], []
    for row, (run, first_met, as_printed, *_) in results.items():
        if run is None:
            continue
        ends_there = row.is_met(run.grad_norm, run.value)
        passes += [(ends_there, first_met is not None)] * (row.problem != paper.UNDEFINED)
        figures = f"{run.grad_norm:.2e}", f"{row.grad_norm:.2e}", f"{run.value:.4e}"
        cells = _label(row), row.n, row.evaluations, *figures, f"{row.value:.4e}"
        rows.append([*cells, mark(ends_there), number(first_met, "d"), as_printed])
    return [
        "## Table 2",
        f"`LMBFGS(memory={paper.MEMORY})`, stopped after as many evaluations of f as the paper's "
        "NLMTR took. A row passes if the gradient's 2-norm and the value, rounded to the paper's "
        "five digits, are both at most the paper's. The gradient's norm goes up and down, so the "
        "next column has the first evaluation at which both hold. The last counts the settings, of "
        f"{len(printed.SETTINGS)}, with which the printed method meets the row in the paper's "
        "number of iterations.",
        table([*header, "First met at", "As printed"], rows),
        f"Of {len(passes)} rows, {sum(a for a, _ in passes)} pass at the paper's last evaluation, "
        f"and {sum(b for _, b in passes)} at or before it. That leaves out problem "
        f"{paper.UNDEFINED}, which the paper doesn't define, and 6, for which it gives no count.",
    ]


def beside_lbfgs(results: Mapping[Row, Runs]) -> list[str]:
    ratios = {
        row: [a.evaluations / b.evaluations for a, b in zip(*runs[-2:], strict=True)]
        for row, runs in results.items()
    }
    rows = [
        [
            *(_label(row), row.n, runs.modified[0].evaluations, runs.plain[0].evaluations),
            number(geometric_mean(ratios[row]), ".2f"),
            " / ".join(str(sum(not run.success for run in race)) for race in runs[-2:]),
        ]
        for row, runs in results.items()
    ]
    sections = [
        "## L-MBFGS against L-BFGS",
        f"Evaluations to reach the gradient norm that the paper ended with, both with memory "
        f"{paper.MEMORY} and at most {MAX_STEPS} steps. The ratio is a geometric mean over the "
        f"paper's start and {STARTS - 1} multiples of it within {SPREAD:.0%}, and below 1 favours "
        "L-MBFGS. A run that falls short counts with the evaluations that it took.",
        table(["Problem", "n", "L-MBFGS", "L-BFGS", "Ratio", "Runs that fall short"], rows),
    ]
    defined = [found for row, found in ratios.items() if row.problem != paper.UNDEFINED]
    if not defined:
        return sections
    means = [geometric_mean(column) for column in zip(*defined, strict=True)]
    return [
        *sections,
        f"Over the {len(defined)} rows whose problems the paper defines, the ratio is "
        f"{means[0]:.2f} from its starts and {geometric_mean(means):.2f} from all. From one start "
        f"to another it ranges from {min(means):.2f} to {max(means):.2f}.",
    ]


def _label(row: Row) -> str:
    return f"{row.problem} {PROBLEMS[row.problem].name}"
