"""Summarise the runs in Markdown."""

from collections.abc import Mapping
from statistics import geometric_mean

from benchmarks.harness.markdown import mark, number, table
from benchmarks.papers.yang import paper
from benchmarks.papers.yang.paper import Row
from benchmarks.papers.yang.problems import PROBLEMS
from benchmarks.papers.yang.runs import MAX_STEPS, TIGHT_TOLERANCE, Run, Runs


def beside_paper(results: Mapping[Row, Runs]) -> list[str]:
    header = ["Problem", "n", "‖g‖", "Paper's", "f", "Paper's", "Pass", "Status"]
    header += ["Evaluations", "Paper's", "Pass within the paper's"]
    rows = [
        [
            *(_label(row), row.n, f"{run.grad_norm:.2e}", f"{row.grad_norm:.2e}"),
            *(f"{run.value:.4e}", f"{row.value:.4e}", mark(_matches(run, row)), run.status),
            *(run.evaluations, number(row.evaluations, "d")),
            "-" if on_budget is None else mark(_matches(on_budget, row)),
        ]
        for row, (run, on_budget, *_) in results.items()
    ]
    passes = sum(_matches(runs.tight, row) for row, runs in results.items())
    on_budget = [_matches(runs.on_budget, row) for row, runs in results.items() if runs.on_budget]
    return [
        "## Table 2",
        (
            f"`LMBFGS(memory={paper.MEMORY})` with `gtol` = {TIGHT_TOLERANCE:g}/√n and at most "
            f"{MAX_STEPS} steps, beside the paper's NLMTR. A row passes if the gradient's 2-norm "
            "and the value, rounded to the paper's five digits, are both at most the paper's. The "
            "last column stops ours after as many evaluations of f as the paper took; each of ours "
            "includes a gradient, and about half of the paper's do. The paper doesn't define "
            "problem 7, so those rows are on a stand-in and show nothing about the original."
        ),
        table(header, rows),
        (
            f"{passes} of {len(results)} rows pass; {sum(on_budget)} of {len(on_budget)} do so "
            "within the paper's evaluations."
        ),
    ]


def beside_lbfgs(results: Mapping[Row, Runs]) -> list[str]:
    ratios = {
        row: runs.modified.evaluations / runs.plain.evaluations
        for row, runs in results.items()
        if _converged(runs.modified) and _converged(runs.plain)
    }
    rows = [
        [
            _label(row),
            row.n,
            _cost(runs.modified),
            _cost(runs.plain),
            number(ratios.get(row), ".2f"),
        ]
        for row, runs in results.items()
    ]
    return [
        "## L-MBFGS against L-BFGS",
        (
            f"Evaluations to reach `gtol` = {paper.TOLERANCE:g}/√n, both with memory "
            f"{paper.MEMORY}. Below 1, a ratio favours L-MBFGS."
        ),
        table(["Problem", "n", "L-MBFGS", "L-BFGS", "Ratio"], rows),
        _verdict(list(ratios.values())),
    ]


def _verdict(ratios: list[float]) -> str:
    if not ratios:
        return "In no row do both converge."
    fewer, more = sum(r < 1 for r in ratios), sum(r > 1 for r in ratios)
    return (
        f"Of the {len(ratios)} rows in which both converge, L-MBFGS takes fewer evaluations in "
        f"{fewer}, more in {more} and as many in {len(ratios) - fewer - more}. The geometric mean "
        f"of the ratios is {geometric_mean(ratios):.2f}."
    )


def _matches(run: Run, row: Row) -> bool:
    # The Gaussian row prints the true minimum rounded down, which no unrounded value can match.
    return run.grad_norm <= row.grad_norm and float(f"{run.value:.4e}") <= row.value


def _converged(run: Run) -> bool:
    return run.status == "CONVERGED"


def _cost(run: Run) -> str:
    if _converged(run):
        return str(run.evaluations)
    return f"{run.status} after {run.evaluations}, ‖g‖ = {run.grad_norm:.1e}"


def _label(row: Row) -> str:
    return f"{row.problem} {PROBLEMS[row.problem].name}"
