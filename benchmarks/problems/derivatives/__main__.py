"""Measure what the gradient of a solve costs in time and memory, and print it in Markdown."""

from benchmarks.harness import command
from benchmarks.harness.markdown import duration, number, table
from benchmarks.problems.derivatives import runs

_SMALL_LANES = 1000


def main() -> None:
    parser = command.make_parser("problems.derivatives", __doc__)
    sizes = [10, 10**3, 10**5]
    parser.add_argument("--sizes", nargs="+", type=command.positive_int, default=sizes, metavar="N")
    options = parser.parse_args()
    if min(options.sizes) < 2:
        parser.error("--sizes must be at least 2")

    times, memories = [], []
    with command.reporting("Derivatives of a solve", options.cpu, ["optimistix"]) as worker:
        for n in options.sizes:
            lanes = _SMALL_LANES if n <= runs.LARGEST_DENSE else 1
            for solver in runs.SOLVERS:
                m = worker.call(runs.measure, solver, n, lanes)
                ratio = number(m.gradient_time / m.solve_time)
                seconds = map(duration, (m.solve_time, m.gradient_time))
                times.append([n, lanes, solver, *seconds, ratio, f"{m.error:.1e}"])
                vectors = (size / (8 * n * lanes) for size in (m.solve_bytes, *m.gradient_bytes))
                memories.append([n, lanes, solver, *(f"{count:.1f}" for count in vectors)])
        header = ["n", "Lanes", "Solver", "Solve alone"]
        limits = [f"With gradient, {limit:,} steps" for limit in runs.STEP_LIMITS]
        command.print_sections(
            "The gradient is that of a loss of the minimiser of a convex quartic, with respect to "
            f"n parameters, at a tolerance of {runs.TOLERANCE:g}. trjax runs `Newton()`. "
            "Optimistix has no Newton minimiser, so it runs `BFGS` with a Cholesky "
            f"`ImplicitAdjoint` up to n = {runs.LARGEST_DENSE}, and `LBFGS` with CG beyond. The "
            "error is relative, in the max norm, against a banded solve.",
            table([*header, "With gradient", "Ratio", "Gradient's error"], times),
            "## Memory against the step limit",
            "XLA's temporaries plus outputs, in vectors of length n for each lane. It is fixed at "
            "compile time, so it covers a solve that takes every step allowed.",
            table([*header, *limits], memories),
        )


if __name__ == "__main__":
    main()
