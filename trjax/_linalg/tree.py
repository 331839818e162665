"""Vector arithmetic on pytrees of real arrays that share one dtype."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import loops
from .fusion import cpu_barrier

Vector = Any
Scalar = Array | float
T = TypeVar("T")

_FUSED = 32
"""XLA fuses a reduction of this many entries with its neighbours. A longer one takes 3 kernels."""


def size(a: Vector) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(a))


def dtype(a: Vector) -> np.dtype:
    return jax.tree.leaves(a)[0].dtype


def eps(a: Vector) -> float:
    return float(jnp.finfo(dtype(a)).eps)


def zeros_like(a: Vector) -> Vector:
    return full_like(a, 0)


def full_like(a: Vector, value: Scalar) -> Vector:
    """Unlike `jnp.full_like`, it keeps an explicit sharding in every version of JAX."""
    return jax.tree.map(lambda leaf: _resharded(jnp.full_like(leaf, value), leaf), a)


def scale(factor: Scalar, a: Vector) -> Vector:
    return jax.tree.map(lambda leaf: factor * leaf, a)


def add(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(operator.add, a, b)


def subtract(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(operator.sub, a, b)


def multiply(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(operator.mul, a, b)


def add_scaled(a: Vector, factor: Scalar, b: Vector) -> Vector:
    """a + factor * b."""
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def where(condition: Array, a: T, b: T) -> T:
    # Parts that both sides share pass through, so that they cost nothing.
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def mask(keep: Vector, a: Vector) -> Vector:
    return jax.tree.map(lambda k, x: jnp.where(k, x, 0), keep, a)


def dot(a: Vector, b: Vector) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(jax.tree.map(_leaf_dot, a, b)))


def _leaf_dot(x: Array, y: Array) -> Array:
    # A long contraction needs no kernel. Contracting the axes as they are keeps the sharding.
    return jnp.sum(_folded(x * y, jnp.sum)) if _is_short(x, y) else contract(x, y, x.ndim)


def _is_short(*leaves: Array) -> bool:
    is_whole = not any(any(jax.typeof(leaf).sharding.spec) for leaf in leaves)
    return leaves[0].size <= (_FUSED**2 if is_whole else _FUSED)


def _folded(x: Array, reduce: Callable[..., Array]) -> Array:
    """The first half of a reduction that ignores zeros, if it takes one kernel."""
    if x.size <= _FUSED or not _is_short(x):
        return x
    rows = jnp.pad(x.ravel(), (0, -x.size % _FUSED)).reshape(-1, _FUSED)
    # Without the barrier, XLA would merge the two halves again.
    return cpu_barrier(reduce(rows, axis=0))


def contract(x: Array, y: Array, axes: int, *, is_last: bool = True) -> Array:
    """The sum of products over the last or first axes of both. The result is on every device."""
    left, right = (range(a.ndim - axes, a.ndim) if is_last else range(axes) for a in (x, y))
    dimensions = (left, right), ((), ())
    meshes = [jax.typeof(a).sharding.mesh for a in (x, y) if any(jax.typeof(a).sharding.spec)]
    everywhere = jax.NamedSharding(meshes[0], jax.P()) if meshes else None
    return lax.dot_general(
        x, y, dimensions, precision=lax.Precision.HIGHEST, out_sharding=everywhere
    )


def max_abs(a: Vector) -> Array:
    """The max norm. On a CPU, XLA's maximum of a long array skips NaNs."""
    peaks = [jnp.max(_folded(jnp.abs(leaf), jnp.max), initial=0) for leaf in jax.tree.leaves(a)]
    return functools.reduce(jnp.maximum, peaks)


def total(a: Vector) -> Array:
    return functools.reduce(operator.add, map(jnp.sum, jax.tree.leaves(a)))


def all_of(test: Callable[..., Array], *vectors: Vector) -> Array:
    """Whether an entrywise test holds everywhere."""
    results = jax.tree.map(lambda *leaves: jnp.all(test(*leaves)), *vectors)
    return functools.reduce(operator.and_, jax.tree.leaves(results))


def nonzero(divisor: Array) -> Array:
    """The divisor, with 1 in place of 0."""
    return jnp.where(divisor == 0, 1, divisor)


def power_of_two(size: Array) -> Array:
    """The largest that is no more than a positive size. Scaling by it changes no digit."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, np.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def divide(a: Vector, divisor: Scalar) -> Vector:
    return jax.tree.map(lambda leaf: leaf / divisor, a)


def norm(a: Vector) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares."""
    return norm_near(a, nonzero(max_abs(a)))


def norm_near(a: Vector, unit: Array) -> Array:
    """The same in one pass, given a positive number of about its size."""
    shrunk = divide(a, unit)
    return unit * jnp.sqrt(dot(shrunk, shrunk))


def normalize(a: Vector) -> tuple[Vector, Array]:
    """The unit vector along `a` (zero if `a` is), and the norm of `a`."""
    length = norm(a)
    return divide(a, nonzero(length)), length


def flatten(a: Vector) -> Array:
    return jnp.concatenate(
        [_resharded(leaf, leaf, replicate=True).ravel() for leaf in jax.tree.leaves(a)]
    )


def _resharded(x: Array, like: Any, *, replicate: bool = False) -> Array:
    """With explicit mesh axes the sharding is part of an array's type, and must be converted."""
    sharding = jax.typeof(like).sharding if isinstance(like, Array) else None
    if sharding is None or not any(sharding.spec):
        return x
    return jax.sharding.reshard(
        x, jax.NamedSharding(sharding.mesh, jax.P()) if replicate else sharding
    )


def unflatten(flat: Array, like: Vector) -> Vector:
    leaves, structure = jax.tree.flatten(like)
    parts = lax.split(flat, [size(leaf) for leaf in leaves]) if len(leaves) > 1 else [flat]
    shaped = [
        _resharded(part.reshape(leaf.shape), leaf) for part, leaf in zip(parts, leaves, strict=True)
    ]
    return structure.unflatten(shaped)


def unit_vector(index: Array, like: Vector) -> Vector:
    return unflatten((jnp.arange(size(like)) == index).astype(dtype(like)), like)


def add_probes(
    total: Vector, product: Callable[[Vector], Vector], like: Vector, number: int
) -> Vector:
    """Add a linear map's images of pseudo-random vectors in quadrature, to gauge its rows."""

    def add_probe(turn: Array, total: Vector) -> Vector:
        return jax.tree.map(jnp.hypot, total, product(scrambled_like(like, turn)))

    return loops.fori_loop(0, number, add_probe, total)


def scrambled_like(a: Vector, seed: Array | int = 0) -> Vector:
    """A fixed pseudo-random vector with entries of either sign and size between ½ and 1.

    An integer hash of the index compiles to one kernel, several times faster than `jax.random`,
    and shards without communication.
    """
    leaves, structure = jax.tree.flatten(a)
    scrambled = []
    for number, leaf in enumerate(leaves):
        bits = jnp.asarray(seed, jnp.uint32) * np.uint32(len(leaves)) + np.uint32(number + 1)
        bits = bits + zeros_like(leaf).astype(jnp.uint32)  # This carries the sharding.
        for axis in range(leaf.ndim):
            bits = _mix(bits) + lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
        uniform = _mix(bits).astype(leaf.dtype) * 2.0**-32 - 0.5
        scrambled.append(jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5))
    return structure.unflatten(scrambled)


def _mix(bits: Array) -> Array:
    # The constants of MurmurHash3's finaliser.
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
