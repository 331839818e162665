"""Control flow that stays cheap under `vmap`, and on every device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from . import loops, varying

T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one turn is skipped
    whenever no lane needs it.
    """
    _, value = loops.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, value),
    )
    return value


def computed_once(function: Callable[[], T]) -> T:
    """On a CPU, XLA repeats sines and the like in each kernel that reads them, but not past a loop.

    An accelerator would wait for its host at that loop.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    blank = [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)]

    def in_a_loop() -> list[Any]:
        is_due = lax.optimization_barrier(jnp.ones((), bool))
        return when(is_due, lambda _: jaxpr_as_fun(traced)(), blank)

    def plainly() -> list[Any]:
        leaves = jaxpr_as_fun(traced)()
        return varying.like(leaves, leaves)

    leaves = by_platform(cpu=in_a_loop, accelerator=plainly)
    return jax.tree.structure(shapes).unflatten(leaves)


def by_platform(*args: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Two ways to do one job. Both are traced, and the device compiles only its own.

    Each turn of a loop costs a CPU nanoseconds, and a GPU a kernel launch or a wait for its host.
    """
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def may_be_spread() -> bool:
    """Whether an array may be sharded, so that a loop over its pieces could gather it."""
    return jax.device_count() > 1 or varying.is_manual()


def lanes_last(kernel: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` hand its batch to the kernel as trailing axes of every array.

    `vmap` itself puts the batch first, which leaves a CPU's vector units only the few entries of
    one small problem to work on. The kernel must broadcast over trailing axes.
    """

    @jax.custom_batching.custom_vmap
    def call(*args: Any) -> T:
        return kernel(*args)

    @call.def_vmap
    def _(lanes: int, batched: Any, *args: Any) -> tuple[T, Any]:
        def to_last(x: Array, is_batched: bool) -> Array:
            if is_batched:
                return jnp.moveaxis(x, 0, -1)
            return jnp.broadcast_to(x[..., None], (*x.shape, lanes))

        result = call(*jax.tree.map(to_last, args, tuple(batched)))
        result = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return call


def count(number: Array | int = 0) -> Array:
    """A counter, whose dtype doesn't depend on whether x64 is on."""
    return jnp.asarray(number, jnp.int32)
