"""`LowRankExact` beside the dense solver, in model value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import trjax
from benchmarks.harness.markdown import table
from benchmarks.kernels.low_rank import instances
from benchmarks.kernels.low_rank.instances import Instance, Kind

# One size is below the rank, where the factors can't be independent.
_SIZES = (3, 50)
_DRAWS = 10
_VALUE_TOLERANCE = 1e-8
_FEASIBILITY_TOLERANCE = 1e-12


class _Errors(NamedTuple):
    from_dense: float
    from_optimum: float
    infeasibility: float
    claimed: bool


def report(seed: int) -> list[str]:
    rng = np.random.default_rng(seed)
    results = [
        (kind, _compare(instances.draw(rng, n, kind)))
        for n in _SIZES
        for kind in instances.kinds()
        for _ in range(_DRAWS)
    ]
    groups: dict[str, list[_Errors]] = {}
    for field in Kind._fields:
        for kind, errors in results:
            groups.setdefault(f"{field}: {getattr(kind, field)}", []).append(errors)
    groups["all"] = [errors for _, errors in results]
    header = ["Instances", "Count", "Agree", "Claimed"]
    header += ["Worst gap to dense", "Worst gap to optimum", "Worst infeasibility"]
    return [
        "## Accuracy",
        (
            f"{_DRAWS} draws of each combination at n = {' and '.join(map(str, _SIZES))}, with "
            f"{instances.RANK} factors. Model values are recomputed from the steps, and gaps are "
            "relative to the optimum, which is known by construction. A step agrees if it is "
            f"feasible to {_FEASIBILITY_TOLERANCE:g} and its value is within {_VALUE_TOLERANCE:g} "
            "of `MoreSorensen`'s on the dense matrices; it is claimed if `success` is set."
        ),
        table(header, ([label, *_summarise(group)] for label, group in groups.items())),
    ]


def _compare(problem: Instance) -> _Errors:
    hessian, grad, radius, norm, dense_hessian, dense_norm, optimum = problem
    ours = trjax.solve_subproblem(hessian, grad, radius, norm=norm, solver=trjax.LowRankExact())
    dense = trjax.solve_subproblem(
        dense_hessian, grad, radius, norm=dense_norm, solver=trjax.MoreSorensen()
    )
    value, size = problem.model_value(ours.p), abs(optimum) or 1.0
    return _Errors(
        from_dense=abs(value - problem.model_value(dense.p)) / size,
        from_optimum=abs(value - optimum) / size,
        infeasibility=problem.infeasibility(ours.p),
        claimed=bool(ours.success),
    )


def _summarise(group: Sequence[_Errors]) -> list[object]:
    from_dense, from_optimum, infeasibility, claimed = np.array(group).T
    agree = (from_dense <= _VALUE_TOLERANCE) & (infeasibility <= _FEASIBILITY_TOLERANCE)
    worst = [f"{errors.max():.1e}" for errors in (from_dense, from_optimum, infeasibility)]
    return [len(group), agree.sum(), int(claimed.sum()), *worst]
