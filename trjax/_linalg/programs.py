"""Jaxprs, in a way that every version of JAX takes.

An older JAX pairs a jaxpr with its constants in a second object, and a newer one keeps them in it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.core import eval_jaxpr

from .._evaluator import opened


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
