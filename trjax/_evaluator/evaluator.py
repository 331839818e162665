"""One traced call: the functions for its equations, and the count of their work."""

import functools
import math
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray

from . import arithmetic, control, lapack, movement  # noqa: F401  They fill the table of rules.
from .program import Program, bind, flushing, from_jax, opened
from .rules import RULES, Function, Site

# Prices are in the rules' units of work, which are about a microsecond.
_PRICE_OF_PROGRAM, _PRICE_OF_EQUATION = 30_000, 1500
_DISPATCH, _DISPATCH_PER_ARRAY = 100, 10
_SHARE = 0.5
"""NumPy may do this share of the work that it takes to compile a loop or a call."""
_LEAST = 0.05
"""A call whose loops are compiled is already quick, so the rest waits for this share."""
_LARGEST = 2**20
"""NumPy holds arrays that XLA would never form, so it gets no program with more entries in one."""
_SHARDED = {"shard_map", "sharding_constraint"}


class Evaluator:
    def __init__(self, jaxpr: Any) -> None:
        self.rent = 0.0
        """NumPy's work, less what has paid for a compiled loop."""
        self.spent = 0.0
        """On compiling parts, and on those parts before that."""
        self._jaxpr, self._parts = jaxpr, dict[Hashable, _Part]()
        self._program = functools.cache(lambda jaxpr: Program(jaxpr, self))
        self._price = functools.cache(self._price_of_equations)

    def is_due(self) -> bool:
        """Whether the whole call should now be compiled."""
        price = _PRICE_OF_PROGRAM + self._price(self._jaxpr)
        return price == math.inf or self.rent >= max(_SHARE * price - self.spent, _LEAST * price)

    def __call__(self, *arrays: Any) -> list[Any]:
        self.rent += _DISPATCH + _DISPATCH_PER_ARRAY * (len(arrays) + len(self._jaxpr.out_avals))
        with np.errstate(all="ignore"):
            return self._program(self._jaxpr)(*map(from_jax, arrays, self._jaxpr.in_avals))

    def inlined(self, equation: Any) -> Any:
        """The jaxpr that stands for it, if it is a call."""
        rule = RULES.get(equation.primitive.name)
        return rule.apply(self._site(equation), equation.params) if rule and rule.is_call else None

    def function(self, equation: Any) -> tuple[Function, float]:
        """With the work of one use."""
        site, name = self._site(equation), equation.primitive.name
        if not (rule := RULES.get(name)) or not (function := rule.apply(site, equation.params)):
            return self._part(equation).compiled, 0
        if name in ("while", "scan"):
            function = functools.partial(self._part(equation).run, function)
        elif rule.rounds:
            function = flushing(function, equation)
        touched = site.outputs + ([] if name == "gather" else site.inputs)
        return function, rule.overhead + max((x.size for x in touched), default=0) / rule.pace

    def _site(self, equation: Any) -> Site:
        inputs, outputs = ([v.aval for v in side] for side in (equation.invars, equation.outvars))
        return Site(inputs, outputs, self._program)

    def _part(self, equation: Any) -> "_Part":
        """The user's function stands at many places, and what is compiled at one serves all."""
        key = equation.primitive, *equation.params.items(), *self._site(equation).inputs
        price = _PRICE_OF_PROGRAM + sum(map(self._price, control.programs_in(equation)))
        return self._parts.setdefault(key, _Part(self, equation, price))

    def _price_of_equations(self, program: Any) -> float:
        """Infinite for a program that isn't for NumPy."""
        jaxpr = opened(program)
        results = [v for equation in jaxpr.eqns for v in equation.outvars]
        avals = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars, *results)]
        is_small = all(type(aval) is ShapedArray and aval.size <= _LARGEST for aval in avals)
        if not is_small or any(equation.primitive.name in _SHARDED for equation in jaxpr.eqns):
            return math.inf
        inner = (each for equation in jaxpr.eqns for each in control.programs_in(equation))
        return _PRICE_OF_EQUATION * len(jaxpr.eqns) + sum(map(self._price, inner))


class _Part:
    """An equation that XLA may run. For a loop, it counts NumPy's work over all its entries."""

    def __init__(self, evaluator: Evaluator, equation: Any, price: float) -> None:
        self._evaluator, self._equation, self._price = evaluator, equation, price
        self._rent, self._mark, self._jitted = 0.0, 0.0, None

    def run(self, loop: Function, *operands: Any) -> Any:
        self._mark = self._evaluator.rent
        results = loop(self, *operands)
        self._rent += self._evaluator.rent - self._mark
        return results

    def is_due(self, ahead: float = 0) -> bool:
        """Whether to compile the loop, given the work that is known to lie ahead."""
        rent = self._rent + self._evaluator.rent - self._mark
        if self._jitted is not None or rent + ahead < _SHARE * self._price:
            return self._jitted is not None
        # The loops around this one can't spend the same work again.
        self._evaluator.rent -= rent
        self._evaluator.spent += rent
        return True

    def compiled(self, *operands: Any) -> Any:
        equation, evaluator = self._equation, self._evaluator
        if self._jitted is None:
            self._jitted = jax.jit(lambda *operands: bind(equation, operands))
            evaluator.spent += self._price
        results = jax.block_until_ready(self._jitted(*operands))
        if equation.effects:
            jax.effects_barrier()
        evaluator.rent += _DISPATCH + _DISPATCH_PER_ARRAY * (len(operands) + len(results))
        results = [from_jax(x, v.aval) for x, v in zip(results, equation.outvars, strict=True)]
        return results if equation.primitive.multiple_results else results[0]
