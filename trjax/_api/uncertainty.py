"""A solution's covariance in the user's terms, and what else `profile` needs of its call."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._defaults.sizes import COVARIANCE_SIZE
from .._implicit.linear import frozen
from .._inputs.options import Call
from .._inputs.setup import Setup
from .._linalg import tree
from .._manifolds.chart import with_centre
from .._solve.request import Result
from .._uncertainty.covariance import Noise
from .._uncertainty.spread import Spread


class Uncertainty(NamedTuple):
    covariance: Array
    standard_errors: Any
    spread: Spread
    """On all the flattened variables."""
    noise: Noise
    bounds: Any
    fixed: Any
    """These two are as `Variables` has them."""

    @staticmethod
    def of(spread: Spread, noise: Noise, result: Result, call: Call, setup: Setup) -> "Uncertainty":
        """From the solver's variables."""
        layout, whole, x = setup.layout, setup.layout.whole, result.found.x
        if chart := with_centre(setup.request.chart, result.centre):
            place = jax.jacfwd(lambda v: tree.flatten(chart.point(tree.unflatten(v, x))))
            spread = spread.through(place(tree.flatten(x)))
        if layout.substitutions:
            spread = spread.placed(jnp.asarray(layout.sources()), layout.size)
        errors = whole.unpack(tree.unflatten(spread.errors(), whole.example()), keep_rest=False)
        bounds, noise = call.alarms.quiet((frozen(call.variables.bounds), noise))
        return Uncertainty(spread.covariance(), errors, spread, noise, bounds, call.variables.fixed)


def check_covariance(setup: Setup) -> None:
    if (size := setup.layout.size) > COVARIANCE_SIZE:
        raise ValueError(
            f"`covariance` is a dense {size} × {size} matrix, and the limit is {COVARIANCE_SIZE} "
            "variables. For a sparse fit, `trjax.marginal` gives every error, or any blocks."
        )
    if setup.split is not None:
        raise ValueError(
            "`l1` biases the estimate, so `covariance` would mislead. Fit again without it, with "
            "`fixed` set where the solution is 0."
        )
