"""The solvers by name. To add one, add a function from a `Task` to a `Prepared` solve."""

from collections.abc import Callable
from functools import partial

from benchmarks.cutest.adapters import optax_lbfgs, scipy_minimize, trjax_minimize
from benchmarks.cutest.task import Prepared, Task

SOLVERS: dict[str, Callable[[Task], Prepared]] = {
    # `options` gets the trjax module, as in `lambda trjax: {"method": trjax.Newton()}`.
    "trjax": trjax_minimize.prepare,
    "trjax-defaults": partial(trjax_minimize.prepare, options=lambda _: {"gtol": None}),
    "trust-ncg": partial(scipy_minimize.prepare_trust_region, method="trust-ncg"),
    "trust-krylov": partial(scipy_minimize.prepare_trust_region, method="trust-krylov"),
    "trust-exact": partial(scipy_minimize.prepare_trust_region, method="trust-exact"),
    "L-BFGS-B": scipy_minimize.prepare_lbfgsb,
    "optax.lbfgs": optax_lbfgs.prepare,
}

DEFAULT_SOLVERS = ("trjax", "trust-ncg", "trust-krylov", "optax.lbfgs")
