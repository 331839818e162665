"""Robust losses ρ(z) of a squared residual z. Each is z to first order."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

_LEAST_CURVATURE = 0.05


def huber(z: Array) -> Array:
    is_small = z <= 1
    return jnp.where(is_small, z, 2 * jnp.sqrt(jnp.where(is_small, 1, z)) - 1)


def soft_l1(z: Array) -> Array:
    # 2(√(1 + z) − 1), without the cancellation.
    return 2 * z / (jnp.sqrt(1 + z) + 1)


LOSSES: dict[str, Callable[[Array], Array]] = {
    "huber": huber,
    "soft_l1": soft_l1,
    "cauchy": jnp.log1p,
}


class BlockLoss(eqx.Module):
    """The loss of one leaf of a residual r, whose blocks lie along `axes`."""

    function: Callable[[Array], Array]
    scale: Array
    axes: tuple[int, ...] = eqx.field(static=True)

    def value(self, r: Array, unit: Array) -> Array:
        losses = jax.vmap(self.function)(self._squares(r, unit).ravel())
        return 0.5 * self._threshold(unit) ** 2 * jnp.sum(losses)

    def curvatures(self, r: Array, unit: Array) -> tuple[Array, Array]:
        """Of each block's term, across r and along it. The first times r is its gradient."""
        across, along = self._curvatures(r, unit)
        # Triggs's correction is the true curvature, but vanishes or turns negative for an outlier.
        return across, jnp.fmax(along, _LEAST_CURVATURE * across)

    def mean_curvature(self, r: Array, unit: Array) -> Array:
        """The true one over all directions in a block, for each entry of r."""
        across, along = self._curvatures(r, unit)
        return jnp.broadcast_to(across + (along - across) * (across.size / r.size), r.shape)

    def _curvatures(self, r: Array, unit: Array) -> tuple[Array, Array]:
        z = self._squares(r, unit)
        slope, bend = jax.vmap(jax.value_and_grad(jax.grad(self.function)))(z.ravel())
        slope, bend = slope.reshape(z.shape), bend.reshape(z.shape)
        return slope, slope + 2 * bend * z

    def is_scalar(self, r: Array) -> bool:
        return all(r.shape[axis] == 1 for axis in self.axes)

    def _squares(self, r: Array, unit: Array) -> Array:
        return jnp.sum((r / self._threshold(unit)) ** 2, axis=self.axes, keepdims=True)

    def _threshold(self, unit: Array) -> Array:
        # So far above the residual, C has no effect but to make its square overflow.
        ceiling = jnp.where(unit < 1, jnp.finfo(unit.dtype).max ** 0.25, jnp.inf)
        return jnp.minimum(self.scale / unit, ceiling)
