"""Jaxprs, in a way that every version of JAX takes.

An older JAX pairs a jaxpr with its constants in a second object, and a newer one keeps them in it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from .._evaluator import opened

_REFUSAL = "custom_lin"
"""What forward mode leaves of a `custom_vjp`. It raises only when it is compiled."""


def without_captured(traced: Any) -> Any:
    """The program alone, which takes what it captured first. Captured tracers would leak."""
    program = opened(traced)
    return program.replace(constvars=[], invars=[*program.constvars, *program.invars])


def run(program: Any, captured: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """For a program from `without_captured`."""
    return eval_jaxpr(program, [], *captured, *arguments)


def equations_in(equation: Any) -> Iterator[Any]:
    """Those of its inner programs, at any depth."""
    for param in equation.params.values():
        for program in param if isinstance(param, tuple) else [param]:
            for inner in getattr(program, "eqns", ()):
                yield inner
                yield from equations_in(inner)


def primitives(traced: Any) -> set[str]:
    """Their names, at any depth."""
    return {each.primitive.name for outer in traced.eqns for each in (outer, *equations_in(outer))}


def can_trace(function: Callable[..., Any], *args: Any) -> bool:
    """Whether JAX has all the derivatives that the function takes."""
    try:
        program = opened(jax.make_jaxpr(function)(*args))
    except (AttributeError, TypeError, ValueError, NotImplementedError, RuntimeError):
        return False
    return _REFUSAL not in primitives(program) or _REFUSAL not in primitives(
        dce_jaxpr(program, [True] * len(program.outvars))[0]
    )
