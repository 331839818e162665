"""Errors on subproblems whose solutions are known, over every case and extreme scales."""

import itertools
from collections.abc import Sequence

import numpy as np

from benchmarks.harness.markdown import table
from benchmarks.harness.worker import Worker
from benchmarks.kernels import subproblems
from benchmarks.kernels.dense import batched_trjax

SIZES = tuple(range(2, 31))

_MODEL_SCALES = (1e-12, 1.0, 1e12)
_RADIUS_SCALES = (1e-6, 1.0, 1e6)
_DRAWS = 5
_VALUE_TOLERANCE = 1e-8
# A step scaled onto the boundary is still outside it by a few roundings.
_FEASIBILITY_TOLERANCE = 1e-14


def report(worker: Worker, sizes: Sequence[int], seed: int) -> str:
    errors: dict[str, list[tuple[float, float, bool]]] = {case: [] for case in subproblems.CASES}
    for n in sizes:
        cases, problems = zip(*_instances(n, seed), strict=True)
        result = worker.call(batched_trjax.solve, problems)
        for case, problem, step, success in zip(
            cases, problems, result.steps, result.successes, strict=True
        ):
            errors[case].append((problem.infeasibility(step), problem.value_error(step), success))
    errors["all"] = list(itertools.chain.from_iterable(errors.values()))

    header = ["Case", "Count", "Right", "Claimed", "Worst infeasibility", "Worst value error"]
    return "\n\n".join(
        [
            "## Accuracy",
            (
                f"{len(sizes)} sizes from n = {min(sizes)} to {max(sizes)}, with H and g scaled by "
                "1e-12, 1 and 1e12 and the radius by 1e-6, 1 and 1e6. Errors are relative, and are "
                "computed from the step alone. A step is right if it is feasible to "
                f"{_FEASIBILITY_TOLERANCE:g} and its value is within {_VALUE_TOLERANCE:g} of the "
                "optimum; it is claimed if `success` is set."
            ),
            table(header, ([case, *_summarise(rows)] for case, rows in errors.items())),
        ]
    )


def _instances(n: int, seed: int) -> list[tuple[str, subproblems.SolvedSubproblem]]:
    rng = np.random.default_rng([seed, n])
    grid = itertools.product(subproblems.CASES, _MODEL_SCALES, _RADIUS_SCALES, range(_DRAWS))
    return [
        (case, subproblems.with_known_solution(rng, n, case).scaled(model, length))
        for case, model, length, _ in grid
    ]


def _summarise(rows: Sequence[tuple[float, float, bool]]) -> list[object]:
    infeasibility, value_error, claimed = map(np.array, zip(*rows, strict=True))
    right = (infeasibility <= _FEASIBILITY_TOLERANCE) & (value_error <= _VALUE_TOLERANCE)
    worst = [f"{errors.max():.1e}" for errors in (infeasibility, value_error)]
    return [len(rows), right.sum(), claimed.sum(), *worst]
