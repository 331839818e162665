"""Solve a large subproblem from products alone, and print each solver's memory in Markdown."""

from benchmarks.harness import command
from benchmarks.harness.markdown import table
from benchmarks.kernels.matrix_free import solves


def main() -> None:
    parser = command.make_parser("kernels.matrix_free", __doc__)
    parser.add_argument("--size", type=command.positive_int, default=10**6, metavar="N")
    options = parser.parse_args()
    with command.reporting("Memory of the matrix-free solvers", options.cpu) as worker:
        rows = [worker.call(solves.row, name, options.size) for name in solves.SOLVERS]
        command.print_sections(
            f"`solve_subproblem` with default settings at n = {options.size}, on a positive "
            "definite, periodic tridiagonal H given as a function. The solution is on the "
            "boundary. Memory is XLA's temporaries plus outputs, those of the products included, "
            "and the bound is read from the solver's docstring. The residual of (H + λI)p = −g is "
            "recomputed, and relative to ‖g‖; `Steihaug` stops at the boundary and doesn't aim to "
            "make it small.",
            table(solves.HEADER, rows),
        )


if __name__ == "__main__":
    main()
