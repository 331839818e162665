"""Values that depend on nothing traced, such as indices. Each is computed only if it is needed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._evaluator import bind
from .movement import MOVES, Indexing

_EXACT: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x: x,
}
"""NumPy gets the same digits as XLA from these."""


class Constant:
    """`is_cheap` says that its value needs no compilation."""

    def __init__(self, compute: Callable[[], Any], *, is_cheap: bool) -> None:
        self.compute, self.is_cheap = compute, is_cheap

    @functools.cached_property
    def value(self) -> Any:
        value = self.compute()
        return value if _is_opaque(value) else np.asarray(value)


def _is_opaque(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)


def as_constant(value: Any) -> Constant | None:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex)
    if isinstance(value, Tracer) or not (is_array or hasattr(value, "__array__")):
        return None
    return Constant(lambda: value, is_cheap=not _is_opaque(value))


def run_now(function: Callable[..., Any], *args: Any) -> Any:
    """Unlike a call, this doesn't join a trace that is under way."""
    return jax.jit(function).lower(*args).compile()(*args)


def evaluate(equation: Any, inputs: Sequence[Constant]) -> list[Constant]:
    """The results of an equation whose inputs are all constant."""
    avals = [var.aval for var in equation.outvars]
    rule = None if any(map(_is_opaque, avals)) else _numpy_rule(equation)

    @functools.cache
    def results() -> list[Any]:
        values = [
            x.value if _is_opaque(var.aval) else np.asarray(x.value, var.aval.dtype)
            for x, var in zip(inputs, equation.invars, strict=True)
        ]
        if rule is None or any(map(_is_opaque, values)):
            return run_now(lambda *xs: bind(equation, xs), *values)
        with np.errstate(all="ignore"):
            found = rule(*values)
            found = found if equation.primitive.multiple_results else [found]
            return [np.asarray(x, aval.dtype) for x, aval in zip(found, avals, strict=True)]

    is_cheap = rule is not None and all(x.is_cheap for x in inputs)
    return [Constant(lambda k=k: results()[k], is_cheap=is_cheap) for k in range(len(avals))]


def _numpy_rule(equation: Any) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    if name in MOVES:
        return functools.partial(MOVES[name], **params)
    if name == "iota":
        shape = params["shape"]
        return lambda: np.broadcast_to(np.indices(shape, sparse=True)[params["dimension"]], shape)
    if name == "gather":
        operand, outer = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
        indexing = Indexing.of(operand, outer, params)
        return functools.partial(indexing.gather, filler=params["fill_value"])
    if name == "convert_element_type" and equation.invars[0].aval.dtype.kind == "c":
        return None
    return _EXACT.get(name)
