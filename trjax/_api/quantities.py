"""Functions of a solution whose errors are wanted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._defaults.sizes import DENSE_NEWTON_SIZE
from .._inputs.variables.layout import Layout
from .._linalg import tree
from .._linalg.programs import can_trace
from .solution import Solution
from .uncertainty import Uncertainty


def uncertainty_of(solution: Any, caller: str) -> Uncertainty:
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`{caller}` takes the result of `minimize` or `least_squares`, not a "
            f"{type(solution).__name__}."
        )
    if solution._uncertainty is None:
        raise ValueError(
            f'`{caller}` needs a solution with errors. Solve with `covariance=True`, or "absolute" '
            "for a residual that is divided by known errors."
        )
    if jnp.ndim(solution.status):
        raise ValueError(f"`solution` is a batch. Call `{caller}` under `jax.vmap`.")
    return solution._uncertainty


class Quantities(NamedTuple):
    """`function` of the user's variables, which returns a pytree of real arrays."""

    function: Callable[[Any], Any]
    name: str

    def shaped(self, x: Any) -> Any:
        values = jax.tree.map(jnp.asarray, self.function(x))
        if not tree.size(values) or any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
            raise TypeError(
                f"`{self.name}` must give real arrays, with at least one number. Take the two "
                "parts of a complex one apart."
            )
        return jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, float)), values)

    def flat(self, layout: Layout, x: Array) -> Array:
        values = self.shaped(layout.unpack(tree.unflatten(x, layout.example())))
        return tree.flatten(values).astype(layout.dtype)

    def slopes(self, layout: Layout) -> Array:
        """At the layout's own example."""
        x = tree.flatten(layout.example())

        def flat(x: Array) -> Array:
            return self.flat(layout, x)

        # Forward mode first, as it keeps one quantity's infinite slope out of the others' rows.
        forward = jax.jacfwd(flat)
        is_forward = len(x) <= max(
            jax.eval_shape(flat, x).size, DENSE_NEWTON_SIZE
        ) or not can_trace(jax.jacrev(flat), x)
        return forward(x) if is_forward and can_trace(forward, x) else jax.jacrev(flat)(x)


def unflatten_like(flat: Array, like: Any) -> Any:
    """Any further axes of `flat` come last."""
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape + flat.shape[1:], leaf.dtype), like
    )
    parts = tree.unflatten(flat.ravel(), shapes)
    return (
        parts if flat.dtype == bool else jax.tree.map(lambda p, s: p.astype(s.dtype), parts, like)
    )
