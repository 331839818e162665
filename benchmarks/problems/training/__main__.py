"""Train three models with `trust_region` and with Optax's own, and print a report in Markdown."""

from benchmarks.harness import command
from benchmarks.problems.training import mini_batch, poisson, softmax

_TASKS = ("softmax", "poisson", "mini-batch")


def main() -> None:
    parser = command.make_parser("problems.training", __doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=_TASKS, default=_TASKS)
    add("--seeds", type=command.positive_int, default=3)
    add(
        "--seconds",
        type=command.positive_seconds,
        help="warm time for each run (default: 10 for poisson, 5 for mini-batch)",
    )
    options = parser.parse_args()
    jobs = {
        "softmax": (softmax.sections, options.seeds),
        "poisson": (poisson.sections, options.seeds, options.seconds or 10.0),
        "mini-batch": (mini_batch.sections, options.seeds, options.seconds or 5.0),
    }
    with command.reporting("Training loops", options.cpu, ["optax", "scikit-learn"]) as worker:
        for task in options.tasks:
            command.print_sections(*worker.call(*jobs[task]))


if __name__ == "__main__":
    main()
