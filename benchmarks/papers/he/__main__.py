"""Recompute He's tables on the CG-PC method, and print them beside the paper's in Markdown."""

from benchmarks.harness import command
from benchmarks.papers.he import paper, report


def main() -> None:
    parser = command.make_parser("papers.he", __doc__)
    parser.add_argument("--tables", nargs="+", choices=list(paper.TABLES), default=paper.TABLES)
    options = parser.parse_args()
    with command.reporting("CG-PC on He's examples", options.cpu) as worker:
        command.print_sections(*report.INTRODUCTION)
        for name in options.tables:
            command.print_sections(*worker.call(report.one_table, name))


if __name__ == "__main__":
    main()
