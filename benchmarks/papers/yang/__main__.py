"""Run L-MBFGS and L-BFGS on the problems of Yang et al. (2013), and print a report in Markdown."""

from benchmarks.harness import command
from benchmarks.papers.yang import paper, report, runs


def main() -> None:
    parser = command.make_parser("papers.yang", __doc__)
    parser.add_argument(
        "--problems", nargs="+", type=int, choices=range(1, 11), metavar="K", help="from 1 to 10"
    )
    options = parser.parse_args()
    rows = [row for row in paper.TABLE_2 if not options.problems or row.problem in options.problems]
    with command.reporting("L-MBFGS on the problems of Yang et al.", options.cpu) as worker:
        results = {row: worker.call(runs.measure, row) for row in rows}
        command.print_sections(*report.beside_paper(results), *report.beside_lbfgs(results))


if __name__ == "__main__":
    main()
