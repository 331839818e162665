"""One traced call: the functions for its equations, and the count of their work."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray

from . import arithmetic, control, lapack, movement  # noqa: F401  They fill the table of rules.
from .program import Program, opened
from .rules import RULES, Function, bind, entries, form, site_of
from .values import flushing, from_jax

# Prices are in the rules' units of work, which are about a microsecond.
_PRICE_OF_PROGRAM, _PRICE_OF_EQUATION = 20_000, 1500
_DISPATCH, _DISPATCH_PER_ARRAY = 30, 10
_SHARE = 0.5
"""NumPy may do this share of the work that it takes to compile a loop or a call."""
_LARGEST = 2**20
"""NumPy holds arrays that XLA would never form, so it gets no program with more entries in one."""
_SHARDED = {"shard_map", "sharding_constraint"}


class _Survey(NamedTuple):
    equations: int
    suits_numpy: bool


class Evaluator:
    def __init__(self, jaxpr: Any) -> None:
        self.rent = 0.0
        """NumPy's work, less what has paid for a compiled loop."""
        self.spent = 0.0
        """On compiling parts, and on them before that."""
        self._jaxpr = jaxpr
        self._programs: dict[Any, Program] = {}
        self._surveys: dict[Any, _Survey] = {}
        self._shared: dict[Hashable, Any] = {}

    def is_due(self) -> bool:
        """Whether the whole call should now be compiled."""
        equations, suits_numpy = self._survey(self._jaxpr)
        price = _price(equations)
        return not suits_numpy or self.rent >= _SHARE * price or self.rent + self.spent >= price

    def __call__(self, *arrays: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            return self.program(self._jaxpr)(*map(from_jax, arrays, self._jaxpr.in_avals))

    def program(self, jaxpr: Any) -> Program:
        return self._programs.setdefault(jaxpr, Program(jaxpr, self))

    def inlined(self, equation: Any) -> Any:
        """The jaxpr that stands for it, if it is a call."""
        known = RULES.get(equation.primitive.name)
        return form(equation, site_of(equation)) if known and known.is_call else None

    def function(self, equation: Any) -> tuple[Function, float]:
        """With the work of one use."""
        site, name = site_of(equation, self), equation.primitive.name
        function = form(equation, site)
        if function is None:
            return self._share(equation, _Compiled), 0
        known = RULES[name]
        if name in ("while", "scan"):
            function = functools.partial(self._share(equation, _Loop).run, function)
        elif known.rounds:
            function = flushing(function, site.outputs, equation.primitive.multiple_results)
        size = entries(site.outputs if name == "gather" else [*site.inputs, *site.outputs])
        return function, known.overhead + size / known.pace

    def _share(self, equation: Any, kind: Any) -> Any:
        """The user's function stands at many places, and what is compiled at one serves all."""
        key = kind, equation.primitive, *equation.params.items(), *site_of(equation).inputs
        if key not in self._shared:
            equations = sum(self._survey(inner).equations for inner in _programs_in(equation))
            self._shared[key] = kind(self, equation, _price(equations))
        return self._shared[key]

    def _survey(self, program: Any) -> _Survey:
        if program not in self._surveys:
            jaxpr = opened(program)
            inner = [self._survey(each) for outer in jaxpr.eqns for each in _programs_in(outer)]
            results = [v for equation in jaxpr.eqns for v in equation.outvars]
            avals = {v.aval for v in (*jaxpr.constvars, *jaxpr.invars, *results)}
            self._surveys[program] = _Survey(
                len(jaxpr.eqns) + sum(each.equations for each in inner),
                all(each.suits_numpy for each in inner)
                and all(type(aval) is ShapedArray and aval.size <= _LARGEST for aval in avals)
                and all(equation.primitive.name not in _SHARDED for equation in jaxpr.eqns),
            )
        return self._surveys[program]


def _price(equations: int) -> float:
    return _PRICE_OF_PROGRAM + _PRICE_OF_EQUATION * equations


def _programs_in(equation: Any) -> Iterator[Any]:
    """Those that a CPU would compile."""
    params = equation.params
    if params.get("branches_platforms"):
        yield params["branches"][control.on_cpu(params["branches_platforms"])]
        return
    for param in params.values():
        for each in param if isinstance(param, tuple) else [param]:
            if hasattr(each, "eqns"):
                yield each


class _Compiled:
    """One equation, run by XLA."""

    def __init__(self, evaluator: Evaluator, equation: Any, price: float) -> None:
        self._evaluator, self._equation, self._owed = evaluator, equation, price
        self._run = jax.jit(lambda *operands: bind(equation, operands))

    def __call__(self, *operands: Any) -> Any:
        equation, evaluator = self._equation, self._evaluator
        results = jax.block_until_ready(self._run(*operands))
        if equation.effects:
            jax.effects_barrier()
        evaluator.rent += _DISPATCH + _DISPATCH_PER_ARRAY * (len(operands) + len(results))
        evaluator.spent, self._owed = evaluator.spent + self._owed, 0
        results = [from_jax(x, v.aval) for x, v in zip(results, equation.outvars, strict=True)]
        return results if equation.primitive.multiple_results else results[0]


class _Loop:
    """The account of a loop's work, over all the times that it is entered."""

    def __init__(self, evaluator: Evaluator, equation: Any, price: float) -> None:
        self.compiled = _Compiled(evaluator, equation, price)
        self._evaluator, self._allowance = evaluator, _SHARE * price
        self._rent, self._read, self._is_paid = 0.0, 0.0, False

    def run(self, loop: Function, *operands: Any) -> Any:
        self._read = self._evaluator.rent
        results = loop(self, *operands)
        self._rent += self._evaluator.rent - self._read
        return results

    def is_due(self, ahead: float = 0) -> bool:
        """Whether to compile it, given the work that is known to lie ahead."""
        evaluator = self._evaluator
        rent = self._rent + evaluator.rent - self._read
        if not self._is_paid and rent + ahead >= self._allowance:
            # The loops around this one can't spend the same work again.
            self._is_paid = True
            evaluator.rent, evaluator.spent = evaluator.rent - rent, evaluator.spent + rent
        return self._is_paid
