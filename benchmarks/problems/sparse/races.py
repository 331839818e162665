"""trjax beside GTSAM and Ceres, each to its own end. Steps count factorisations."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import trjax
from benchmarks.harness.markdown import duration
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.problems.sparse import peers, problems
from benchmarks.problems.sparse.walks import walk

HEADER = (
    *("Problem", "Peer", "trjax over it, with its tolerance", "By default", "Reason"),
    *("Peer's value", "With its tolerance", "By default", "Compilation"),
)
STARTS_HEADER = (
    *("Edges a pose", "Errors", "Lower", "The same", "Higher", "Worst ratio"),
    *("Median steps", "GTSAM's", "Most steps", "GTSAM's"),
)
GENERATED = {
    "Planar, 10,000 poses with 6 edges each": (10_000, 6, 2, (0.05, 0.01)),
    "Spatial, 4,000 poses with 2 edges each": (4000, 2, 3, (0.05, 0.005)),
}
POOR_STARTS = [(1.03, (0.3, 0.06)), (1.03, (0.02, 0.1)), (1.6, (0.1, 0.1)), (1.6, (0.3, 0.15))]
_ROUNDS, _SEEDS = 3, 20
_POSE = trjax.manifolds.Pose()


def kinds(name: str) -> list[str]:
    return ["plain"] if name == problems.BUNDLE else ["Pose", "plain"]


def on_file(folder: Path, name: str, kind: str) -> list[Any]:
    if name == problems.BUNDLE:
        peer = functools.partial(peers.run_ceres, folder / f"{name}.txt")
        return [name, *_race(problems.load(folder, name), None, peer, peers.CERES_TOLERANCE)]
    return [f"{name}, {kind}", *_on_graph(problems.read_graph(folder / f"{name}.g2o"), kind)]


def on_generated(name: str) -> list[Any]:
    return [name, *_on_graph(walk(*GENERATED[name], seed=0), "Pose")]


def _on_graph(graph: problems.Graph, kind: str) -> list[Any]:
    problem, peer = problems.graph_problem(graph, kind == "Pose"), lambda: peers.run_gtsam(graph)
    return _race(problem, _POSE if kind == "Pose" else None, peer, peers.GTSAM_TOLERANCE)


def _race(
    problem: problems.Problem, manifold: Any, peer: Callable[[], peers.Trace], ftol: float
) -> list[Any]:
    data = jax.device_put(problem[1:])
    solve = functools.partial(trjax.least_squares, problem.residual, manifold=manifold)
    programs = [compile_ahead(functools.partial(solve, ftol=own), *data) for own in (ftol, None)]
    rounds = [
        (peer(), *(best_of(p.call, *data, repeats=1) for p in programs)) for _ in range(_ROUNDS)
    ]
    traces, *ours = zip(*rounds, strict=True)
    theirs = min(traces, key=lambda trace: trace.seconds[-1])
    best = [min(runs, key=lambda run: run[1]) for runs in ours]
    return [
        f"{duration(theirs.seconds[-1])}, {len(theirs.values) - 1} steps",
        *(f"{time / theirs.seconds[-1]:.2f}, {s.stats.subproblem_iters} steps" for s, time in best),
        trjax.Reason(int(best[1][0].reason)).name,
        *(f"{value:.8g}" for value in (theirs.values.min(), *(s.value for s, _ in best))),
        duration(programs[1].seconds),
    ]


def from_poor_starts(edges_each: float, errors: tuple[float, float]) -> list[Any]:
    """Both end at GTSAM's tolerance, and a value within 1% is the same."""
    graphs = [walk(1000, edges_each, 2, errors, seed) for seed in range(_SEEDS)]
    residual, rows = problems.graph_problem(graphs[0]).residual, []
    solve = jax.jit(
        functools.partial(trjax.least_squares, residual, manifold=_POSE, ftol=peers.GTSAM_TOLERANCE)
    )
    for graph in graphs:
        ours, theirs = solve(graph.poses[1:], graph.measurements), peers.run_gtsam(graph).values
        rows.append((ours.value / theirs.min(), ours.stats.subproblem_iters, len(theirs) - 1))
    ratios, *steps = np.array(rows).T
    counts = np.bincount(np.digitize(ratios, [0.99, 1.01]), minlength=3)
    summaries = [f"{summary(own):g}" for summary in (np.median, np.max) for own in steps]
    return [edges_each, str(errors), *counts.tolist(), f"{ratios.max():.2f}", *summaries]


def marginals(folder: Path, name: str) -> list[Any]:
    """A block for every pose. The difference is relative to GTSAM's standard errors."""
    graph = problems.read_graph(folder / f"{name}.g2o")
    residual, start, measurements = problems.graph_problem(graph, on_manifold=True)
    x = trjax.least_squares(residual, start, measurements, manifold=_POSE, gtol=0, max_steps=8).x
    options = {"of": lambda x: x, "manifold": _POSE, "tangent": True}
    program = compile_ahead(functools.partial(trjax.marginal, residual, **options), x, measurements)
    ours, seconds = best_of(program.call, x, measurements)
    theirs, peer = peers.gtsam_marginals(graph._replace(poses=np.vstack([graph.poses[:1], x])))
    errors = np.sqrt(np.diagonal(theirs, axis1=1, axis2=2))
    difference = np.max(np.abs(ours - theirs) / errors[:, :, None] / errors[:, None, :])
    figures = f"{seconds / peer:.2f}", f"{difference:.0e}", duration(program.seconds)
    return [name, duration(peer), duration(seconds), *figures]
