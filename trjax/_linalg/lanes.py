"""Loops over a batch, run on the lanes that need them and a chunk at a time.

Under `vmap`, a plain loop turns for every lane until the slowest has finished. On a CPU these loops
work on one chunk, which stays in the cache, and give the place of each finished lane to one that is
waiting. An accelerator takes all lanes at once, and so do several devices, among which the batch
may be sharded.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from . import loops, programs
from .control import by_platform, count, may_be_spread

T = TypeVar("T")
Leaves = list[Any]

CHUNK = 64
"""The lanes of a solve's loop. A third as many are slower, and more help only on tiny problems."""
_BUSY = 0.75
"""The share of a chunk that must be at work, while lanes are waiting."""


def while_in_chunks(
    goes_on: Callable[[T], Array], body: Callable[[T], T], first: T, size: int
) -> T:
    """`lax.while_loop`, with so many lanes at a time."""
    if jax.config.jax_disable_jit or may_be_spread():  # pyright: ignore[reportAttributeAccessIssue]
        return loops.while_loop(goes_on, body, first)
    leaves, structure = jax.tree.flatten(first)
    # A batching rule must be given all that its functions capture.
    traced = [_traced(function, structure, leaves) for function in (goes_on, body)]
    loop = _Loop(*map(programs.without_captured, traced))
    captured = [list(part.consts) for part in traced]
    if any(part.effects for part in traced):  # A callback would see the lanes that pad a chunk.
        return structure.unflatten(loop.plain(captured, leaves))
    call = jax.custom_batching.custom_vmap(loop.plain)

    @call.def_vmap
    def _(lanes: int, batched: Any, *args: Any) -> tuple[Leaves, list[bool]]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        whole = jax.vmap(loop.plain, axes, axis_size=lanes)
        if lanes <= 2 * size:
            return whole(*args), [True] * len(leaves)
        chunked = functools.partial(loop.chunked, lanes, size, axes, batched[0])
        return by_platform(*args, cpu=chunked, accelerator=whole), [True] * len(leaves)

    return structure.unflatten(call(captured, leaves))


def in_chunks(condition: Array, update: Callable[[T], T], value: T, size: int) -> T:
    """`when`, with so many lanes at a time."""
    _, value = while_in_chunks(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, value),
        size,
    )
    return value


def chunk_by_chunk(function: Callable[[], T], size: int) -> T:
    """`function()`, with so many lanes at a time."""
    traced = jax.jit(function)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(traced))
    return in_chunks(jnp.ones((), bool), lambda _: traced(), blank, size)


def _traced(function: Callable[[Any], Any], structure: Any, leaves: Leaves) -> Any:
    """As a single call, which costs nothing to run through again."""
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(structure.unflatten(leaves))))
    return jax.make_jaxpr(flat)(leaves)


class _Chunk(NamedTuple):
    chosen: Array
    """The lanes at work. An index past the last is padding."""
    served: Array
    results: Leaves


class _Loop(NamedTuple):
    condition: Any
    body: Any

    def goes_on(self, captured: list[Leaves], leaves: Leaves) -> Array:
        return programs.run(self.condition, captured[0], leaves)[0]

    def turn(self, captured: list[Leaves], leaves: Leaves) -> Leaves:
        return programs.run(self.body, captured[1], leaves)

    def plain(self, captured: list[Leaves], leaves: Leaves) -> Leaves:
        return loops.while_loop(
            lambda x: self.goes_on(captured, x), lambda x: self.turn(captured, x), list(leaves)
        )

    def chunked(
        self, lanes: int, size: int, axes: Any, batched: Any, captured: list[Leaves], first: Leaves
    ) -> Leaves:
        needs, first = jax.vmap(lambda c, x: (self.goes_on(c, x), x), axes, axis_size=lanes)(
            captured, first
        )
        ranks = jnp.cumsum(needs, dtype=jnp.int32)
        queue = jnp.full(lanes + size, lanes, jnp.int32)
        queue = queue.at[jnp.where(needs, ranks - 1, len(queue))].set(
            jnp.arange(lanes, dtype=jnp.int32), mode="drop"
        )

        def serve(last: _Chunk) -> _Chunk:
            def gather(x: Array, is_batched: bool = True) -> Array:
                return x.at[last.chosen].get(mode="clip") if is_batched else x

            own = jax.tree.map(gather, captured, batched)
            fewest = jnp.where(last.served < ranks[-1], int(_BUSY * size), 0)
            turn = jax.vmap(self._turn_if_busy, (axes[0], 0, 0))
            is_busy, leaves = loops.while_loop(
                lambda carry: jnp.sum(carry[0]) > fewest,
                lambda carry: turn(own, *carry),
                (last.chosen < lanes, [gather(x) for x in last.results]),
            )
            freed = jnp.cumsum(~is_busy, dtype=jnp.int32)
            waiting = queue.at[last.served + freed - 1].get(mode="clip")
            pairs = zip(last.results, leaves, strict=True)
            return _Chunk(
                chosen=jnp.where(is_busy, last.chosen, waiting),
                served=last.served + freed[-1],
                results=[x.at[last.chosen].set(y, mode="drop") for x, y in pairs],
            )

        start = _Chunk(queue[:size], count(size), first)
        return loops.while_loop(lambda last: jnp.any(last.chosen < lanes), serve, start).results

    def _turn_if_busy(
        self, captured: list[Leaves], is_busy: Array, leaves: Leaves
    ) -> tuple[Array, Leaves]:
        pairs = zip(self.turn(captured, leaves), leaves, strict=True)
        leaves = [jnp.where(is_busy, new, old) for new, old in pairs]
        return is_busy & self.goes_on(captured, leaves), leaves
