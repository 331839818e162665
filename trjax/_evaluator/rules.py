"""The table of rules, and what a rule is given."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

Function = Callable[..., Any]
Maker = TypeVar("Maker", bound=Function)

_NATIVE = frozenset(map(np.dtype, "?bBhHiIlLqQfdFD"))
"""Booleans, integers, and real or complex numbers in single or double precision."""


class Site(NamedTuple):
    """The types of one equation's operands and results."""

    inputs: list[Any]
    outputs: list[Any]
    evaluator: Any = None

    @property
    def out(self) -> Any:
        return self.outputs[0]


class Rule(NamedTuple):
    """`make(site, **params)` gives a function of the operands, or None to decline."""

    make: Function
    kinds: str | None
    """NumPy's letters for the operands that it takes. With None it takes any, even keys."""
    rounds: bool
    """Whether a result can be subnormal when no operand is."""
    overhead: float
    """Its work, in units of about a microsecond."""
    pace: float
    """How many entries take one more unit."""
    is_call: bool
    """Whether it gives a jaxpr, in place of a function."""


RULES: dict[str, Rule] = {}


def rule(
    names: str,
    kinds: str | None = "biufc",
    *,
    rounds: bool = False,
    overhead: float = 1,
    pace: float = 1000,
    is_call: bool = False,
) -> Callable[[Maker], Maker]:
    def enter(make: Maker) -> Maker:
        for name in names.split():
            RULES[name] = Rule(make, kinds, rounds, overhead, pace, is_call)
        return make

    return enter


def is_native(aval: Any) -> bool:
    return aval.dtype in _NATIVE


def site_of(equation: Any, evaluator: Any = None) -> Site:
    return Site([v.aval for v in equation.invars], [v.aval for v in equation.outvars], evaluator)


def form(equation: Any, site: Site) -> Any:
    """What its rule makes of an equation, or None if there is any doubt that the rule knows it."""
    known = RULES.get(equation.primitive.name)
    if known is None:
        return None
    if known.kinds is not None and not (
        all(is_native(x) and x.dtype.kind in known.kinds for x in site.inputs)
        and all(map(is_native, site.outputs))
    ):
        return None
    # A parameter that is None asks for nothing. A rule must name each of the others.
    params = {name: value for name, value in equation.params.items() if value is not None}
    try:
        return known.make(site, **params)
    except (TypeError, AttributeError):
        return None


def numpy_form(equation: Any) -> Function | None:
    """For a primitive that holds no program."""
    return form(equation, site_of(equation))


def entries(avals: Sequence[Any]) -> int:
    return max((math.prod(aval.shape) for aval in avals), default=0)


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Run one equation with JAX."""
    params = equation.primitive.get_bind_params(equation.params)
    # JAX 0.9 gives a primitive's inner functions apart from its other parameters.
    functions, params = params if isinstance(params, tuple) else ([], params)
    results = equation.primitive.bind(*functions, *operands, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def traced(site: Site, function: Function) -> Any:
    """The form of a primitive that is defined by a JAX function of its operands."""
    types = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in site.inputs)
    return jax.make_jaxpr(function)(*types)
