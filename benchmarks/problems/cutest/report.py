"""Summarise records in Markdown."""

from collections.abc import Callable, Sequence
from statistics import fmean, geometric_mean, median

from benchmarks.harness.markdown import duration, number, table
from benchmarks.problems.cutest.lists import ProblemList
from benchmarks.problems.cutest.records import COUNTS, Record

_LARGE_N = 1000
_LOSSES_SHOWN = 10

# Counts are at least 1, so that a ratio exists even where the start is already a solution.
_COSTS: dict[str, Callable[[Record], float]] = {
    "Warm time": lambda r: _time(r),
    "Values": lambda r: max(1, r.counts["value_evals"]),
    "Gradients": lambda r: max(1, r.counts["grad_evals"]),
    "Gradients + products": lambda r: max(1, r.counts["grad_evals"] + r.counts["hvp_evals"]),
}

# Solver, then problem.
_Results = dict[str, dict[str, Record]]


def summary(
    records: Sequence[Record], solvers: Sequence[str], baseline: str, problems: ProblemList
) -> str:
    results = {s: {r.problem: r for r in records if r.solver == s} for s in solvers}
    results = {solver: runs for solver, runs in results.items() if runs}
    # An infeasible point may lie below the minimum, so its value must not count.
    valid = [r for r in records if r.solved or not problems.may_end_infeasible]
    sections = [
        f"# {problems.title}",
        f"Solved means that {problems.test} within {records[0].time_limit:g} s of warm time.",
        *problems.notes,
        *_totals(results, valid, problems.value_tolerance),
        *_partial_runs(results),
        *_subproblem_iterations(results),
    ]
    if baseline in results and len(results) > 1:
        sections += [*_ratios(results, baseline), *_losses(results, baseline)]
    machines = "\n".join(f"- {machine}" for machine in sorted({r.machine for r in records}))
    return "\n\n".join([*sections, *_failures(results), "## Measured on", machines])


def per_problem(records: Sequence[Record]) -> str:
    header = ["Problem", "n", "Solver", "Solved", "Status", "Time", "Compile", "Value", "Residual"]
    rows = [
        [
            *(r.problem, r.n, r.solver, "yes" if r.solved else "no", r.status),
            *(duration(r.time), duration(r.compile_time)),
            *(number(r.value, ".8g"), number(r.grad_norm, ".1e")),
            *(r.counts.get(name, "-") for name in COUNTS),
        ]
        for r in sorted(records, key=lambda r: (r.problem, r.solver))
    ]
    return "## Every run\n\n" + table([*header, *COUNTS], rows)


def _totals(results: _Results, valid: Sequence[Record], tolerance: float) -> list[str]:
    rows, lowest = [], _lowest_values(valid)
    for solver, by_problem in results.items():
        runs = by_problem.values()
        compile_times = [r.compile_time for r in runs if r.compile_time]
        rows.append(
            [
                solver,
                f"{sum(r.solved for r in runs)} of {len(runs)}",
                sum(_at_lowest(r, lowest, tolerance) for r in valid if r.solver == solver),
                sum(map(_falsely_claimed, runs)),
                duration(median(compile_times) if compile_times else None),
            ]
        )
    return [
        table(["Solver", "Solved", "At lowest value", "False successes", "Median compile"], rows),
        (
            "A run is at the lowest value f that any of these solvers found if it ends in time "
            f"within {tolerance:g} * max(1, |f|) of it. A false success is one that the "
            "solver claims at a point that fails the test above. SciPy's compile time is that "
            "of its derivatives."
        ),
    ]


def _partial_runs(results: _Results) -> list[str]:
    total = len({problem for runs in results.values() for problem in runs})
    return [
        f"{solver} ran on {len(runs)} of these {total} problems. Its figures, its median compile "
        "time and its list of unsolved problems cover only those."
        for solver, runs in results.items()
        if len(runs) < total
    ]


def _subproblem_iterations(results: _Results) -> list[str]:
    means = []
    for solver, runs in results.items():
        per_step = [
            r.counts["subproblem_iters"] / r.counts["steps"]
            for r in runs.values()
            if "subproblem_iters" in r.counts and r.counts["steps"] > 0
        ]
        if per_step:
            means.append(f"{solver} {fmean(per_step):.2f} (over {len(per_step)})")
    if not means:
        return []
    return [
        "Subproblem iterations per step, as a mean over the problems on which a run took a step "
        f"and returned, solved or not: {', '.join(means)}."
    ]


def _ratios(results: _Results, baseline: str) -> list[str]:
    rows = []
    for solver in (solver for solver in results if solver != baseline):
        for label, min_n in (("all", 0), (f"n ≥ {_LARGE_N}", _LARGE_N)):
            pairs = [p for p in _both_solved(results, baseline, solver) if p[0].n >= min_n]
            means = [
                geometric_mean(cost(peer) / cost(ours) for ours, peer in pairs) if pairs else None
                for cost in _COSTS.values()
            ]
            rows.append([solver, label, len(pairs), *map(number, means)])
    return [
        f"## Cost relative to {baseline}",
        f"Geometric means over the problems that both solve. Above 1, {baseline} is the cheaper.",
        table(["Solver", "Sizes", "Problems", *_COSTS], rows),
    ]


def _losses(results: _Results, baseline: str) -> list[str]:
    """Problems that a peer solves and the baseline does not, then the largest losses in time."""
    missed, slower = [], []
    for problem, ours in results[baseline].items():
        solved = [
            runs[problem] for runs in results.values() if problem in runs and runs[problem].solved
        ]
        fastest = min(solved, key=_time, default=ours)
        if fastest is ours:
            continue
        peer_cells = [fastest.solver, duration(fastest.time)]
        if ours.solved:
            ratio = _time(ours) / _time(fastest)
            slower.append((ratio, [problem, ours.n, duration(ours.time), *peer_cells]))
        else:
            missed.append([problem, ours.n, f"unsolved ({ours.status})", *peer_cells, "-"])
    slower.sort(key=lambda loss: -loss[0])
    rows = missed + [[*cells, number(ratio)] for ratio, cells in slower[:_LOSSES_SHOWN]]
    header = ["Problem", "n", baseline, "Fastest", "Its time", "Ratio"]
    return [f"## Worst losses of {baseline}", table(header, rows) if rows else "None."]


def _failures(results: _Results) -> list[str]:
    lines = []
    for solver, runs in results.items():
        by_reason: dict[str, list[str]] = {}
        for problem, record in sorted(runs.items()):
            if not record.solved:
                reason = "false success" if _falsely_claimed(record) else record.status
                by_reason.setdefault(reason, []).append(problem)
        groups = [f"{', '.join(names)} ({reason})" for reason, names in by_reason.items()]
        lines.append(f"- {solver}, of {len(runs)} run: {'; '.join(groups) or 'none'}")
    return ["## Unsolved", "\n".join(lines)]


def _both_solved(results: _Results, first: str, second: str) -> list[tuple[Record, Record]]:
    pairs = ((record, results[second].get(problem)) for problem, record in results[first].items())
    return [(a, b) for a, b in pairs if b is not None and a.solved and b.solved]


def _lowest_values(records: Sequence[Record]) -> dict[str, float]:
    lowest: dict[str, float] = {}
    for record in records:
        if record.value is not None:
            lowest[record.problem] = min(record.value, lowest.get(record.problem, record.value))
    return lowest


def _at_lowest(record: Record, lowest: dict[str, float], tolerance: float) -> bool:
    # A late SciPy run has a value and a killed loop has none, so neither may count.
    if record.value is None or _time(record) > record.time_limit:
        return False
    best = lowest[record.problem]
    return record.value <= best + tolerance * max(1.0, abs(best))


def _falsely_claimed(record: Record) -> bool:
    if record.value is None or record.grad_norm is None or record.gtol is None:
        return record.claimed_success
    return record.claimed_success and record.grad_norm > record.gtol


def _time(record: Record) -> float:
    return float("inf") if record.time is None else record.time
