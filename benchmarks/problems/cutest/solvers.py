"""The solvers by name. To add one, add a function from a `Task` to a `Prepared` solve."""

from collections.abc import Callable
from functools import partial

from benchmarks.problems.cutest.adapters import (
    galahad_tru,
    ipopt,
    optax_lbfgs,
    scipy_constrained,
    scipy_least_squares,
    scipy_minimize,
    trjax_minimize,
)
from benchmarks.problems.cutest.task import PEER_MAX_STEPS, Prepared, Task

# The half-widths of banded Hessians that no solver masters without a preconditioner.
_BANDWIDTHS = {"CURLY10": 10, "CURLY20": 20, "CURLY30": 30, "SBRYBND": 6}


def _prepare_quasi_newton(task: Task, method: str) -> Prepared:
    # Their steps are so cheap that the default limit would come long before the time limit.
    return trjax_minimize.prepare(
        task, lambda trjax: {"method": getattr(trjax, method)(), "max_steps": PEER_MAX_STEPS}
    )


def _prepare_banded(task: Task) -> Prepared:
    width = _BANDWIDTHS[task.problem.name]
    return trjax_minimize.prepare(task, lambda trjax: {"method": trjax.Newton(bandwidth=width)})


SOLVERS: dict[str, Callable[[Task], Prepared]] = {
    # `options` gets the trjax module, as in `lambda trjax: {"method": trjax.Newton()}`.
    "trjax": trjax_minimize.prepare,
    "trjax-defaults": partial(trjax_minimize.prepare, options=lambda _: {"gtol": None}),
    "trjax-plain": partial(trjax_minimize.prepare, options=lambda _: {"gtol": None}, is_plain=True),
    "trjax-LBFGS": partial(_prepare_quasi_newton, method="LBFGS"),
    "trjax-LMBFGS": partial(_prepare_quasi_newton, method="LMBFGS"),
    "trjax-interior": partial(
        trjax_minimize.prepare, options=lambda trjax: {"method": trjax.InteriorPoint()}
    ),
    "trjax-banded": _prepare_banded,
    "trust-ncg": partial(scipy_minimize.prepare_trust_region, method="trust-ncg"),
    "trust-krylov": partial(scipy_minimize.prepare_trust_region, method="trust-krylov"),
    "trust-exact": partial(scipy_minimize.prepare_trust_region, method="trust-exact"),
    "L-BFGS-B": scipy_minimize.prepare_lbfgsb,
    "trf": partial(scipy_least_squares.prepare, x_scale=1.0),
    "trf-scaled": partial(scipy_least_squares.prepare, x_scale="jac"),
    "optax.lbfgs": optax_lbfgs.prepare,
    "tru": partial(galahad_tru.prepare, direct=False),
    "tru-direct": partial(galahad_tru.prepare, direct=True),
    "IPOPT": ipopt.prepare,
    "trust-constr": scipy_constrained.prepare_trust_constr,
    "SLSQP": scipy_constrained.prepare_slsqp,
}


def applies(solver: str, problem: str) -> bool:
    return solver != "trjax-banded" or problem in _BANDWIDTHS
