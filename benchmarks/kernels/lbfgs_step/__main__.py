"""Time a step of L-BFGS in trjax and its peers, and print a report in Markdown."""

from benchmarks.harness import command
from benchmarks.kernels.lbfgs_step import comparison
from benchmarks.kernels.lbfgs_step.solvers import MEMORY


def main() -> None:
    parser = command.make_parser("kernels.lbfgs_step", __doc__)
    count = command.positive_int
    parser.add_argument("--sizes", nargs="+", type=count, default=[10**4, 10**6], metavar="N")
    parser.add_argument("--rounds", type=count, default=3)
    options = parser.parse_args()
    peers = ("optax", "optimistix", "scipy")
    with command.reporting("The cost of an L-BFGS step", options.cpu, peers) as worker:
        command.print_sections(
            f"Each solver keeps {MEMORY} pairs and takes a fixed number of steps on ½ Σ dᵢxᵢ², "
            "with d from 1 to 1e6. Times include the objective, and are the best of "
            f"{options.rounds} interleaved rounds. Above 1, a ratio favours trjax. For trjax and "
            "Optimistix every trial point counts as a step; for the others a whole line search is "
            "one.",
            "Memory is XLA's temporaries plus outputs, in numbers per variable, beyond those of "
            "the objective's `value_and_grad`. The first row returns the whole `Solution`, which "
            "holds the history for resuming; the other compiled rows return only the point. "
            f"`LBFGS` promises at most {2 * MEMORY + 10}.",
        )
        for n in options.sizes:
            command.print_sections(f"## n = {n}", worker.call(comparison.report, n, options.rounds))


if __name__ == "__main__":
    main()
