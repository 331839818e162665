"""Compare errors, intervals and `l1` with iminuit, lmfit, statsmodels and scikit-learn."""

from benchmarks.harness import command
from benchmarks.harness.markdown import duration, mark, number, table
from benchmarks.harness.worker import Worker
from benchmarks.problems.inference import agreement, sparse_models, toys
from benchmarks.problems.inference.likelihoods import LIKELIHOODS

_PEERS = ["iminuit", "numba", "lmfit", "statsmodels", "scikit-learn"]


def _toys(worker: Worker, count: int) -> None:
    times, gaps = [], []
    for name in LIKELIHOODS:
        m = worker.call(toys.measure, name, count)
        peers = [f"{duration(t)} ({t / m.seconds:.1f}×)" for t in m.peers.values()]
        times.append([name, duration(m.seconds), duration(m.compile_seconds), *peers, m.successes])
        coverage = f"{m.coverage.min():.3f} to {m.coverage.max():.3f}"
        gaps.append([name, *(f"{gap:.0e}" for gap in (m.error_gap, m.end_gap)), coverage])
    command.print_sections(
        f"## {count:,} toy experiments",
        "Each is a fit from the true values, its errors, and every parameter's interval. trjax "
        "runs them under `vmap`. iminuit loops over MIGRAD, HESSE and MINOS at its default "
        "tolerance and the faster of strategies 0 and 1, with the cost compiled in two ways.",
        table(
            ["Likelihood", "trjax", "Compiling", "iminuit, Numba", "iminuit, JAX", "Successes"],
            times,
        ),
        "The differences are the largest in 20 toys, from iminuit with a tight tolerance and exact "
        f"derivatives. Nominal coverage is 0.683 ± {(0.683 * 0.317 / count) ** 0.5:.3f}.",
        table(["Likelihood", "Errors", "Ends", "Coverage"], gaps),
    )


def _agreement(worker: Worker) -> None:
    rows = [
        [name, peer, number(errors, ".0e"), number(ends, ".0e")]
        for name, peer, errors, ends in worker.call(agreement.measure)
    ]
    header = ["Model", "Peer", "Errors", "Ends at 95%"]
    command.print_sections("## Largest relative differences", table(header, rows))


def _sparse_models(worker: Worker) -> None:
    rows = []
    for name in sparse_models.CASES:
        m = worker.call(sparse_models.measure, name)
        checks = mark(m.is_success), f"{m.gap:.0e}", mark(m.is_same_support)
        rows.append([name, *checks, *map(duration, (m.seconds, m.compile_seconds, m.peer_seconds))])
    header = ["Model", "Success", "Difference", "Same zeros", "trjax", "Compiling", "scikit-learn"]
    method = "scikit-learn runs coordinate descent, or the faster of LIBLINEAR and SAGA, to 1e-7."
    command.print_sections("## `l1`", method, table(header, rows))


def main() -> None:
    parser = command.make_parser("problems.inference", __doc__)
    parser.add_argument("--toys", type=command.positive_int, default=1000, metavar="N")
    options = parser.parse_args()
    with command.reporting("Errors, intervals and sparse estimates", options.cpu, _PEERS) as worker:
        _agreement(worker)
        _sparse_models(worker)
        _toys(worker, options.toys)


if __name__ == "__main__":
    main()
