"""Summarise records in Markdown."""

from collections.abc import Sequence
from statistics import geometric_mean

from benchmarks.harness.markdown import mark, table
from benchmarks.papers.erway_gill.paper import COMPARISONS, OTHER_ENDS, OTHER_SIZES, Comparison
from benchmarks.papers.erway_gill.records import SOLVERS, Record

# Steihaug's, then IP-SSM's.
_Pair = tuple[Record, Record]
_Counts = Sequence[tuple[int, int]]

_INTRODUCTION = (
    "`Newton(Steihaug(rtol=0.1, max_steps=100))` against `Newton(IPSSM(rtol=0.1))`, from a radius "
    "of 1 and with `line_search=True`. A problem is solved once ‖g‖₂ ≤ max(1e-6 ‖g₀‖₂, 1e-6 |f₀|, "
    "1e-5), within 2n iterations. Each comparison takes those problems of the paper's list for it "
    "that sif2jax has.",
    "Totals cover the problems that both solve, and a pair of figures is Steihaug's, then "
    "IP-SSM's. The paper had the Hessian as a matrix, so the products that rebuild it for a "
    "preconditioner are shown apart. The paper's figures on the same problems leave out any on "
    "which one of its own runs failed.",
)


def summary(records: Sequence[Record]) -> str:
    pairs = {kind: found for kind in COMPARISONS if (found := _pairs(records, kind))}
    columns = {COMPARISONS[k].title: _totals(COMPARISONS[k], found) for k, found in pairs.items()}
    labels = dict.fromkeys(label for column in columns.values() for label in column)
    rows = [[label, *(column.get(label, "-") for column in columns.values())] for label in labels]
    sections = ["# IP-SSM against Steihaug's method", *_INTRODUCTION]
    sections += ["## Tables 3 and 8", table(["", *columns], rows)]
    for kind, found in pairs.items():
        sections += [f"## {COMPARISONS[kind].title}", _per_problem(COMPARISONS[kind], found)]
    machines = "\n".join(f"- {machine}" for machine in sorted({r.machine for r in records}))
    return "\n\n".join([*sections, "## Measured on", machines])


def _pairs(records: Sequence[Record], kind: str) -> list[_Pair]:
    first, second = (
        {r.problem: r for r in records if (r.preconditioner, r.solver) == (kind, solver)}
        for solver in SOLVERS
    )
    return [(first[name], second[name]) for name in sorted(first.keys() & second.keys())]


def _totals(comparison: Comparison, pairs: Sequence[_Pair]) -> dict[str, str]:
    both = [(a, b) for a, b in pairs if a.solved and b.solved]
    totals = {
        "Problems run": f"{len(pairs)} of the paper's {comparison.listed}",
        "Solved": _sums([(a.solved, b.solved) for a, b in pairs]),
        "Solved by both": str(len(both)),
    }
    if not both:
        return totals
    ours = [(a.evaluations, b.evaluations) for a, b in both]
    printed = [comparison.evaluations[a.problem] for a, _ in both]
    theirs = [(a, b) for a, b in printed if a and b]
    totals |= {
        "Function evaluations": _sums(ours),
        "Saved by IP-SSM": f"{_saving(ours):.1%}",
        "Saved in the paper": f"{comparison.saving:.0%}",
        "At least the paper's": mark(_saving(ours) >= comparison.saving),
        "Geometric mean, IP-SSM / Steihaug": f"{_mean_ratio(ours):.2f}",
        "Products in the solver": _sums([(_own_products(a), _own_products(b)) for a, b in both]),
        "Products for the preconditioner": _sums(
            [(a.setup_products, b.setup_products) for a, b in both]
        ),
    }
    if theirs:
        totals |= {
            "Paper, same problems: evaluations": _sums(theirs),
            "Paper, same problems: saved": f"{_saving(theirs):.1%}",
            "Paper, same problems: geometric mean": f"{_mean_ratio(theirs):.2f}",
        }
    alike = [
        (b.evaluations, own)
        for (_, b), (_, own) in zip(both, printed, strict=True)
        if own and b.problem not in OTHER_ENDS + OTHER_SIZES
    ]
    if alike:
        totals["IP-SSM's evaluations to the paper's minimisers: here / there"] = _sums(alike)
    return totals


def _per_problem(comparison: Comparison, pairs: Sequence[_Pair]) -> str:
    rows = [
        [
            *(pair[0].problem, pair[0].n),
            " / ".join(f"{r.evaluations}" + ("" if r.solved else f" ({r.status})") for r in pair),
            " / ".join(str(count or "failed") for count in comparison.evaluations[pair[0].problem]),
            " / ".join(str(r.steps) for r in pair),
            " / ".join(str(_own_products(r)) for r in pair),
            " / ".join(f"{r.value:.2e}" for r in pair),
        ]
        for pair in pairs
    ]
    header = ["Problem", "n", "Evaluations", "Paper's", "Steps", "Products in the solver", "Value"]
    return table(header, rows)


def _own_products(record: Record) -> int:
    return record.products - record.setup_products


def _sums(counts: _Counts) -> str:
    return " / ".join(str(sum(side)) for side in zip(*counts, strict=True))


def _saving(counts: _Counts) -> float:
    return 1 - sum(b for _, b in counts) / sum(a for a, _ in counts)


def _mean_ratio(counts: _Counts) -> float:
    return geometric_mean(b / a for a, b in counts)
