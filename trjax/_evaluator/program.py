"""A jaxpr as one Python function, with a line for each equation that matters."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, Literal

from .rules import Function, is_native

_FREED = 1000
"""An array of more entries is let go after its last use."""


def opened(program: Any) -> Any:
    """The object with the equations. An older JAX wraps it in another, with its constants."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Run one equation with JAX."""
    params = equation.primitive.get_bind_params(equation.params)
    # JAX 0.9 gives a primitive's inner functions apart from its other parameters.
    functions, params = params if isinstance(params, tuple) else ([], params)
    results = equation.primitive.bind(*functions, *operands, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def from_jax(value: Any, aval: Any) -> Any:
    """Keys and other types that NumPy lacks stay as they are."""
    if not is_native(aval):
        return value
    return _flush(aval.dtype, not aval.shape)(np.asarray(value, aval.dtype)[()])


def flushing(function: Function, equation: Any) -> Function:
    flushes = [_flush(v.aval.dtype, not v.aval.shape) for v in equation.outvars]
    if equation.primitive.multiple_results:
        return lambda *xs: [flush(x) for flush, x in zip(flushes, function(*xs), strict=True)]
    return lambda *xs, flush=flushes[0]: flush(function(*xs))


@functools.cache
def _flush(dtype: Any, is_scalar: bool) -> Function:
    """On a CPU, XLA takes every subnormal number for zero, and guards against zero rely on that."""
    if dtype.kind != "f":
        return lambda x: x
    low, high = -np.finfo(dtype).tiny, np.finfo(dtype).tiny
    if is_scalar:
        return lambda x: x * 0 if low < x < high else x
    return lambda x: x * (abs(x) >= high)


class _Line(NamedTuple):
    equation: Any
    operands: list[str]
    results: list[str]


class Program:
    """It is written when it is first run, so a stage that is never reached costs nothing."""

    def __init__(self, jaxpr: Any, evaluator: Any) -> None:
        self._jaxpr, self._evaluator = jaxpr, evaluator
        self._names = (f"v{number}" for number in itertools.count())

    def __call__(self, *operands: Any) -> list[Any]:
        function, work = self._written
        self._evaluator.rent += work
        return function(*operands)

    @property
    def work(self) -> float:
        """That of one run, without its branches and loops."""
        return self._written[1]

    @functools.cached_property
    def _written(self) -> tuple[Any, float]:
        scope: dict[str, Any] = {}
        lines: list[_Line] = []
        inputs = [next(self._names) for _ in opened(self._jaxpr).invars]
        outputs = self._flatten(self._jaxpr, inputs, lines, scope)
        text, total = [f"return [{','.join(outputs)}]"], 1.0
        for (equation, operands, results), freed in _live(lines, outputs, scope):
            name = next(self._names)
            scope[name], work = self._evaluator.function(equation)
            target = f"[{','.join(results)}]" if equation.primitive.multiple_results else results[0]
            text += [f"del {','.join(freed)}"] * bool(freed)
            text.append(f"{target}={name}({','.join(operands)})")
            total += work
        exec("\n ".join([f"def run({','.join(inputs)}):", *reversed(text)]), scope)
        return scope["run"], total

    def _flatten(
        self, program: Any, inputs: Sequence[str], lines: list[_Line], scope: dict[str, Any]
    ) -> list[str]:
        """Add its lines, with each call's own in place of the call, and name its results."""

        def constant(value: Any, aval: Any) -> str:
            scope[name := next(self._names)] = from_jax(value, aval)
            return name

        def read(variables: Any) -> list[str]:
            return [constant(v.val, v.aval) if type(v) is Literal else names[v] for v in variables]

        jaxpr = opened(program)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            names[variable] = constant(value, variable.aval)
        for equation in jaxpr.eqns:
            operands, inner = read(equation.invars), self._evaluator.inlined(equation)
            if inner is None:
                results = [next(self._names) for _ in equation.outvars]
                lines.append(_Line(equation, operands, results))
            else:
                results = self._flatten(inner, operands, lines, scope)
            names.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)


def _live(lines: list[_Line], outputs: list[str], scope: Any) -> Iterator[tuple[_Line, set[str]]]:
    """From the last to the first, each with the large operands that no later one needs."""
    needed = {*outputs, *scope}
    for line in reversed(lines):
        if line.equation.effects or not needed.isdisjoint(line.results):
            operands = zip(line.operands, line.equation.invars, strict=True)
            yield line, {name for name, v in operands if v.aval.size > _FREED} - needed
            needed.update(line.operands)
