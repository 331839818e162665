"""Tracing a function once, so that whatever it captures becomes the leaves of a pytree."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..._linalg import programs, varying
from ..._models.objective import AbstractClosure
from .compiled import join, split


class _Closure(AbstractClosure):
    captured: list[Any]
    program: Any = eqx.field(static=True)
    run: Callable[..., Any] = eqx.field(static=True)
    """The program as one call, which JAX differentiates once however often it is used."""
    outputs: Any = eqx.field(static=True)
    axes: varying.Axes = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        leaves = varying.along(self.axes, jax.tree.leaves(args))
        return join(self.run(self.captured, leaves), self.outputs)


def convert_closure(function: Callable[..., Any], *example_args: Any) -> Callable[..., Any]:
    """Like `eqx.filter_closure_convert`, without its strict check of explicit shardings."""
    outputs, axes = [], varying.axes_of(example_args)

    def flat_function(*args: Any) -> list[Any]:
        arrays, skeleton = split(function(*args))
        outputs.append(skeleton)
        return [varying.along(axes, array) for array in arrays]

    traced = jax.make_jaxpr(flat_function)(*varying.along(axes, example_args))
    program = programs.without_captured(traced)
    run = functools.partial(programs.run, program)
    # JAX can't transpose a call with a ref in it twice.
    run = run if "new_ref" in programs.primitives(program) else jax.jit(run)
    return _Closure(list(traced.consts), program, run, outputs[0], axes)
