"""The degree of a polynomial, read from its jaxpr. It holds whatever the traced values."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._evaluator import opened
from .movement import MOVES

_HIGHEST = 2
"""Anything beyond a quadratic counts as infinite."""
_LINEAR = {*MOVES, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "select_n"}
_LINEAR |= {"real", "imag", "conj", "complex", "convert_element_type", "gather", "dynamic_slice"}
_LINEAR |= {"dynamic_update_slice", "scatter", "scatter-add", "scatter_add", "scatter-sub"}
_LINEAR -= {"stop_gradient"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"}


def degree_of(function: Callable[[Any], Any], x: Any) -> float:
    """The highest among its results, or infinity unless they are shown to be at most quadratic."""
    program = opened(jax.make_jaxpr(function)(x))
    return max(_degrees(program, [1] * len(program.invars)), default=0)


def _degrees(program: Any, inputs: Sequence[float]) -> list[float]:
    known = dict(zip(program.invars, inputs, strict=True))

    def read(atom: Any) -> float:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    for equation in program.eqns:
        operands = [read(atom) for atom in equation.invars]
        # What a ref holds isn't followed.
        if equation.effects and equation.outvars:
            known.update(dict.fromkeys(equation.outvars, math.inf))
        elif any(operands):
            known.update(zip(equation.outvars, _results(equation, operands), strict=True))
    return [read(atom) for atom in program.outvars]


def _results(equation: Any, operands: list[float]) -> list[float]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _degrees(opened(params.get("jaxpr") or params["call_jaxpr"]), operands)
    if name == "scan":
        return _of_scan(equation, operands)
    if name == "eq" and np.isinf(_literal(equation.invars[1])):
        return [0]  # An inequality that has been switched off is infinite at every point.
    degree = _of_arithmetic(equation, operands)
    # A flag or an index that depends on x makes jumps.
    return [
        degree if degree <= _HIGHEST and jnp.issubdtype(var.aval.dtype, jnp.inexact) else math.inf
        for var in equation.outvars
    ]


def _of_arithmetic(equation: Any, operands: list[float]) -> float:
    name = equation.primitive.name
    if name in _LINEAR or (name == "div" and operands[1] == 0):
        return max(operands)
    if name in _PRODUCTS:
        return sum(operands)
    if name == "triangular_solve" and operands[0] == 0:
        return operands[1]
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    power = _literal(equation.invars[1]) if name == "pow" else power
    return operands[0] * power if power in (1, 2) else math.inf


def _of_scan(equation: Any, operands: list[float]) -> list[float]:
    body = opened(equation.params["jaxpr"])

    def unscanned(outer: Any, inner: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    end = unscanned(equation.invars, body.invars)
    carried = slice(end - unscanned(equation.outvars, body.outvars), end)
    while True:
        results = _degrees(body, operands)
        carry = list(map(max, operands[carried], results))
        if carry == operands[carried]:
            return carry + results[len(carry) :]
        operands[carried] = carry


def _literal(atom: Any) -> Any:
    return (
        np.asarray(atom.val).item()
        if isinstance(atom, Literal) and not np.shape(atom.val)
        else np.nan
    )
