"""The table of rules, and what a rule is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

Function = Callable[..., Any]

_NATIVE = frozenset(map(np.dtype, "?bBhHiIlLqQfdFD"))
"""Booleans, integers, and real or complex numbers in single or double precision."""


class Site(NamedTuple):
    """The types of one equation's operands and results."""

    inputs: list[Any]
    outputs: list[Any]
    program: Function
    """It makes a function of an inner jaxpr."""

    @property
    def out(self) -> Any:
        return self.outputs[0]

    def traced(self, function: Function) -> Any:
        return jax.make_jaxpr(function)(*self.inputs)


class Rule(NamedTuple):
    make: Function
    """`make(site, **params)` gives a function of the operands, or None to decline."""
    kinds: str | None = "biufc"
    """NumPy's letters for the operands that it takes. With None it takes any, even keys."""
    rounds: bool = False
    """Whether a result can be subnormal when no operand is."""
    overhead: float = 1
    """Its work, in units of about a microsecond."""
    pace: float = 1000
    """How many entries take one more unit."""
    is_call: bool = False
    """Whether it gives a jaxpr, in place of a function."""

    def apply(self, site: Site, params: dict[str, Any]) -> Any:
        """None if there is any doubt that it knows the equation."""
        if self.kinds is not None and not (
            all(map(is_native, [*site.inputs, *site.outputs]))
            and all(x.dtype.kind in self.kinds for x in site.inputs)
        ):
            return None
        # Shardings ask for nothing on one device, and nor does None. The rule must name the rest.
        asked = {k: v for k, v in params.items() if v is not None and not k.endswith("sharding")}
        try:
            return self.make(site, **asked)
        except (TypeError, AttributeError):
            return None


RULES: dict[str, Rule] = {}


def rule(names: str, *traits: Any, **named: Any) -> Callable[[Function], None]:
    return lambda make: RULES.update(dict.fromkeys(names.split(), Rule(make, *traits, **named)))


def is_native(aval: Any) -> bool:
    return aval.dtype in _NATIVE
