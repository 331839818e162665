"""A linear function as two, which meet where it gathers.

A residual on a graph first gathers the variables of each observation. From there on no two
observations share anything, so one backward pass gives a row of the Jacobian for all of them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Literal

from .._evaluator import bind, opened

_CALLS = ("jit", "pjit", "closed_call", "core_call")
_MANY = 32
"""A gather with fewer indices only rearranges the entries of each observation."""


class Halves(NamedTuple):
    """The function is `back(front(v))`."""

    front: Callable[[Any], list[Array]]
    """To the leaves of v, and then all that is gathered."""
    back: Callable[[list[Array]], list[Array]]


def split_at_gathers(linear: Callable[[Any], Any], like: Any) -> Halves:
    program, number = jax.make_jaxpr(linear)(like), len(jax.tree.leaves(like))

    def front(v: Any) -> list[Array]:
        middle = jax.tree.leaves(v)

        def record(gathered: Array) -> Array:
            middle.append(gathered)
            return gathered

        _run(program, [(leaf, True) for leaf in middle], record)
        return middle

    def back(middle: list[Array]) -> list[Array]:
        supply = iter(middle[number:])
        results = _run(program, [(leaf, True) for leaf in middle[:number]], lambda _: next(supply))
        return [value for value, _ in results]

    return Halves(front, back)


def _run(
    closed: Any, inputs: Sequence[tuple[Any, bool]], at_gather: Callable[[Array], Array]
) -> list[tuple[Any, bool]]:
    """Each value comes with whether it depends on the function's argument."""
    program = opened(closed)
    known = dict(zip(program.invars, inputs, strict=True))
    for var, value in zip(program.constvars, getattr(closed, "consts", []), strict=True):
        known[var] = value, False

    def read(var: Any) -> tuple[Any, bool]:
        return (var.val, False) if isinstance(var, Literal) else known[var]

    for equation in program.eqns:
        given, name = [read(var) for var in equation.invars], equation.primitive.name
        depends = any(flag for _, flag in given)
        if depends and name in _CALLS:
            (inner,) = [value for value in equation.params.values() if hasattr(value, "eqns")]
            results = _run(inner, given, at_gather)
        else:
            values = bind(equation, [value for value, _ in given])
            if depends and name == "gather" and equation.invars[1].aval.size >= _MANY:
                values = [at_gather(values[0])]
            results = [(value, depends) for value in values]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in program.outvars]
