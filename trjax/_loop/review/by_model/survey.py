"""Newton's step along the model's directions, and the scales against which it is judged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import dense, tree
from ...._linalg.precision import NOISE, ROUGH, TIGHT
from ..site import SAMPLES, Site
from .directions import Directions, conjugate_directions, is_curved

SOME = 0.1
"""A small part of a variable's size, or of a direction."""


class Scales(NamedTuple):
    """Sizes of the value and of its errors."""

    value: Array
    diagonal_energy: Array
    """Of x."""
    signal: Array
    """xᵀHx, which is far less if x lies in a valley."""
    eps: float
    measured: Array | float = 0
    """The noise that samples of the value have shown."""

    @property
    def floor(self) -> Array:
        """What rounding x does to the value at a minimiser."""
        return self.eps**2 * self.diagonal_energy

    @property
    def noise(self) -> Array:
        # This is what the rounding of terms that cancel does to a sum of squares.
        blur = 3 * jnp.sqrt(self.value) * jnp.sqrt(self.floor)
        underflow = jnp.finfo(self.value.dtype).tiny / self.eps**2
        rounding = NOISE * (self.eps * self.value + self.floor)
        return rounding + blur + SAMPLES * self.measured + underflow

    @property
    def is_nil(self) -> Array:
        """Whether the value is 0 but for rounding."""
        return self.value <= jnp.minimum(100 * self.floor, self.eps * self.signal)


class Survey(NamedTuple):
    """Each array has an entry for each variable, or for its direction."""

    directions: Directions
    onward: Array
    """The variable's way from its start or from near 0, the longer. Its size is its length."""
    travel: Array
    has_travelled: Array
    """Whether the variable that leads the direction has come far from its start."""
    spans: Array
    """The multiples of the directions that move their leaders onward by their lengths."""
    softness: Array
    slopes: Array
    moves: Array
    """The multiples of the directions that make up Newton's step."""
    is_short: Array
    """Whether the model is clearly curved, and the move is short beside the length."""
    is_determined: Array
    """Whether that curvature would also show in the value. On a tail it may be only rounding."""

    def step(self, chosen: Array | bool = True) -> tuple[Array, Array]:
        """Newton's, over the chosen directions, and the fall that it promises."""
        moves = self.moves * chosen
        return dense.matvec(self.directions.rows.T, moves), -0.5 * tree.dot(moves, self.slopes)


def survey_model(site: Site, start: Array, fall: Array, wanted: Array) -> tuple[Survey, Scales]:
    """`fall` is that of the value since the start."""
    x, eps = site.x, site.eps
    has_travelled = jnp.abs(x - start) > SOME * jnp.abs(x)
    # At 0 itself a function that ignores the length of x, as of a quaternion, has no value.
    near_zero = SOME * jnp.sign(x) * jnp.minimum(jnp.abs(x), tree.nonzero(tree.max_abs(start)))
    is_further = (jnp.abs(x - start) > (1 - SOME) * jnp.abs(x)) & (start != 0)
    onward = x - jnp.where(is_further, start, near_zero)
    onward = jnp.where(onward == 0, tree.nonzero(site.extent), onward)

    directions = conjugate_directions(site, site.curvature(), jnp.abs(onward), wanted)
    rows, images, energies, root_diagonal, is_open = directions
    weighted, parts = root_diagonal * x, dense.matvec(images, x)
    signal = tree.dot(parts * energies, parts)
    scales = Scales(site.magnitude, tree.dot(weighted, weighted), signal, eps)

    slopes, lengths = dense.matvec(rows, site.grad), jnp.abs(onward / jnp.diagonal(rows))
    # The variable that moves most leads a direction, as its own may have only a small part in it.
    leaders = jnp.argmax(jnp.abs(rows), axis=1)
    spans = onward[leaders] / rows[jnp.arange(len(rows)), leaders]
    curved = is_open & is_curved(energies, directions.diagonal_energies, eps)
    moves = jnp.where(curved, -slopes / energies, 0)
    softness = jnp.sqrt(jnp.abs(energies) / tree.nonzero(directions.diagonal_energies))
    # A slope below the rounding of the gradient's sums may have come out as 0 by chance.
    blur = eps * jnp.sqrt(directions.diagonal_energies) * jnp.sqrt(scales.value) / energies
    is_short = curved & (softness >= eps**TIGHT) & (jnp.abs(moves) + blur <= eps**ROUGH * lengths)
    # The leader's move must be short too, and more so where the value is 0 and can show nothing.
    is_short &= jnp.abs(moves / spans) <= jnp.where(scales.is_nil, eps**ROUGH, SOME)
    faded = NOISE * eps * jnp.minimum(scales.value, fall) + eps ** (2 * TIGHT) * fall
    is_determined = is_short & (energies * lengths * lengths > faded)
    found = spans, softness, slopes, moves, is_short, is_determined
    return Survey(directions, onward, x - start, has_travelled[leaders], *found), scales
