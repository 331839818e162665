"""Tracing the user's constraints into one vector function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._constraints.box import Box
from ..._constraints.problem import Constraints, Problem
from ..._linalg import dense, tree
from ..._linalg.tree import Vector
from ..._manifolds.chart import Chart, Charted
from ..._models.objective import AbstractObjective
from ..._models.on_chart import on_chart
from ..tracing.closures import convert_closure
from ..tracing.compiled import as_data
from ..variables.layout import Layout


class UserConstraints(NamedTuple):
    equality: Callable[..., Any] | None = None
    inequality: Callable[..., Any] | None = None
    linear_equality: tuple[Any, Any] | None = None

    @property
    def functions(self) -> tuple[Callable[..., Any] | None, ...]:
        return self.equality, self.inequality

    def checked(self) -> "UserConstraints":
        for name, function in zip(self._fields, self.functions, strict=False):
            if function is not None and not callable(function):
                raise TypeError(
                    f"`{name}` must be one function of `(x, *args)`, which may return an array or "
                    f"a pytree of several constraints, not {function!r}."
                )
        linear = self.linear_equality
        if linear is not None and not (isinstance(linear, tuple) and len(linear) == 2):
            raise TypeError("`linear_equality` must be a tuple `(A, b)`, which means Ax = b.")
        return self._replace(linear_equality=as_data(linear))


class Shapes(NamedTuple):
    """What each kind of constraint returns, in the order of `Problem.all_constraints`."""

    linear_equality: Any
    equality: Any
    inequality: Any


def as_rows(matrix: Any, layout: Layout, like: Vector, name: str) -> Array:
    matrix = jnp.atleast_2d(jnp.asarray(matrix))
    if layout.is_complex or jnp.iscomplexobj(matrix):
        raise TypeError(f"`{name}` needs real variables and a real matrix.")
    if matrix.ndim != 2 or matrix.shape[1] != tree.size(like) or not len(matrix):
        raise ValueError(
            f"The matrix of `{name}` must have shape (k, {tree.size(like)}) for some k ≥ 1, to act "
            f"on the flattened variables, not {matrix.shape}."
        )
    return matrix.astype(layout.dtype)


def build_problem(
    objective: AbstractObjective,
    user: UserConstraints,
    box: Box | None,
    args: tuple[Any, ...],
    layout: Layout,
    x: Vector,
    chart: Chart | None = None,
) -> tuple[Problem, Shapes]:
    """x is a point as the user's functions take it, and the result is in any chart."""
    linear = user.linear_equality
    if linear is not None:
        matrix = as_rows(linear[0], layout, layout.whole.example(), "linear_equality")
        target = jnp.asarray(linear[1])
        if target.shape not in ((), (len(matrix),)):
            raise ValueError(
                f"`linear_equality` has {len(matrix)} rows, but b has shape {target.shape}."
            )
        target = jnp.broadcast_to(target.astype(layout.dtype), len(matrix))
        if layout.substitutions:
            origin = layout.whole.pack(layout.unpack(tree.zeros_like(x)))
            target -= dense.matvec(matrix, tree.flatten(origin))
        linear = layout.restrict(matrix), target
    # No projection is known that keeps both at once, so with bounds these are ordinary equalities.
    kept, relaxed = (linear, None) if box is None and chart is None else (None, linear)
    shapes = [Shapes(None if linear is None else linear[1], None, None)]

    def function(x: Vector) -> Array:
        values = [
            None if f is None else _as_arrays(f(layout.unpack(x), *args)) for f in user.functions
        ]
        shapes[0] = Shapes(shapes[0].linear_equality, *jax.eval_shape(lambda: values))
        rows = None if relaxed is None else dense.matvec(relaxed[0], tree.flatten(x)) - relaxed[1]
        # An inequality that is +∞ has been switched off, and a positive constant says the same.
        values[1] = jax.tree.map(lambda c: jnp.where(c == jnp.inf, 1, c), values[1])
        leaves = jax.tree.leaves((jnp.zeros(0), rows, values))
        return tree.flatten([leaf.astype(layout.dtype) for leaf in leaves])

    traced = convert_closure(function, x)
    traced = traced if chart is None else Charted(traced, chart)
    _refuse_comparisons(equality=shapes[0].equality, inequality=shapes[0].inequality)
    equalities = tree.size(shapes[0].equality) + (0 if relaxed is None else len(relaxed[1]))
    constraints = Constraints(
        traced, equalities, tree.size(shapes[0].inequality), objective.autodiff
    )
    return Problem(
        on_chart(objective, chart), box, constraints if constraints.size else None, kept
    ), shapes[0]


def _as_arrays(values: Any) -> Any:
    values = jax.tree.map(jnp.asarray, values)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
        raise TypeError("Constraints must be real. Return real and imaginary parts as two of them.")
    return values


def _refuse_comparisons(**results: Any) -> None:
    """As numbers, True and False are both at least zero, and have no slope."""
    for name, result in results.items():
        if any(leaf.dtype == bool for leaf in jax.tree.leaves(result)):
            raise TypeError(
                f"`{name}` must return numbers, not the result of a comparison. For a ≥ b or "
                "a = b, return a - b."
            )
