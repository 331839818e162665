"""Whether a point has only neared the edge of an open manifold, as a matrix does a singular one.

A chart puts that edge at infinity, at the end of a tail that bends, which no line in it can follow.
So the manifold itself says where onward is. From a minimiser the value rises that way.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.precision import NOISE
from ..._linalg.tree import Vector
from ..._manifolds.chart import Chart
from ..._models.objective import AbstractObjective
from ..._results.reason import Finding, Reason
from ..._results.status import first_status


def find_edge(
    objective: AbstractObjective, chart: Chart, x: Vector, start: Chart, size: Array
) -> Finding:
    """The objective takes points, and `size` is that of its value's terms."""
    point, parts = chart.point(x), zip(chart.patches, start.centre.points, strict=True)
    ways = [
        patch.onward(own, first)
        if patch and patch.onward
        else jnp.zeros((2, *own.shape), own.dtype)
        for (patch, first), own in zip(parts, point, strict=True)
    ]

    def is_level(way: Vector) -> Vector:
        def part(grad: Array, way: Array, own: Array) -> Array:
            axes = tuple(range(own.ndim - 1, way.ndim))
            is_far, slope = jnp.any(way != 0, axis=axes), jnp.sum(grad * way, axis=axes)
            return jnp.broadcast_to(
                (is_far & ~(slope > NOISE * objective.eps * size))[..., None], own.shape
            )

        grads = zip(chart.patches, objective.gradient(tree.add(point, way)), way, x, strict=True)
        return [part(*each) if patch else jnp.zeros(each[2].shape, bool) for patch, *each in grads]

    suspects = [jnp.any(flags, axis=0) for flags in jax.lax.map(is_level, ways)]
    is_sound = tree.all_of(jnp.logical_not, suspects)
    return Finding(first_status((is_sound, Reason.NO_DESCENT), otherwise=Reason.RAN_OFF), suspects)
