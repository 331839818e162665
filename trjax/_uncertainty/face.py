"""The directions in which a minimiser can move, given its active bounds and constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._constraints.problem import Problem
from .._linalg import dense, tree
from .._linalg.tree import Vector
from .inverses import Inverse, of_factor
from .spread import Spread

_PINNED = 10
"""A variable that the constraints leave only so many rounding units of room is held."""


class Face(NamedTuple):
    units: Array
    """Of each variable, and 0 for one on a bound. The rest is in these units."""
    projector: Array | None
    """P, onto the null space of the active constraints."""
    normals: Array | None
    """The projector onto the other directions, which makes PᵀHP regular."""

    @staticmethod
    def at(problem: Problem, x: Vector, active: Array, stiffness: Array) -> "Face":
        """`stiffness` is the root of the curvature along each variable."""
        is_free = True if problem.box is None else tree.flatten(problem.box.is_free(x))
        stiffness, constraints = lax.stop_gradient(stiffness), problem.all_constraints()
        units = jnp.where(is_free, 1 / tree.nonzero(stiffness), 0)
        if constraints is None:
            return Face(units, None, None)
        slopes = jnp.where(active[:, None] & (units[None, :] != 0), constraints.jacobian(x), 0)
        units = _tied_units(lax.stop_gradient(jnp.abs(slopes)), units, stiffness > 0)
        slopes *= units[None, :]
        slopes /= tree.nonzero(lax.stop_gradient(jnp.max(jnp.abs(slopes), axis=1)))[:, None]
        root, along, _ = of_factor(slopes, problem.objective.eps)
        across = dense.matmul(root.T, dense.matmul(dense.matmul(root, slopes.T), slopes))
        return Face(units, dense.add_diagonal(-across, 1.0), dense.add_diagonal(-along, 1.0))

    @property
    def dimension_lost(self) -> Array | int:
        return 0 if self.normals is None else jnp.round(jnp.trace(self.normals))

    def along(self, rows: Array) -> Array:
        """A Jacobian on the face."""
        rows = jnp.where(self.units[None, :] == 0, 0, rows * self.units[None, :])
        return rows if self.projector is None else dense.matmul(rows, self.projector)

    def regular_factor(self, rows: Array) -> Array:
        return rows if self.normals is None else jnp.concatenate([rows, self.normals])

    def regular_matrix(self, hessian: Array) -> Array:
        matrix = dense.add_diagonal(self.along(self.along(hessian).T), self.units == 0)
        return dense.symmetric_part(matrix if self.normals is None else matrix + self.normals)

    def spread(self, inverse: Inverse, factor: Array) -> Spread:
        if self.projector is None:
            return Spread(inverse.root, inverse.unknown, self.units, factor)
        room = jnp.max(jnp.abs(self.projector), axis=1)
        units = jnp.where(room > _PINNED * tree.eps(room), self.units, 0)
        return Spread(dense.matmul(inverse.root, self.projector.T), inverse.unknown, units, factor)


def _tied_units(slopes: Array, units: Array, has_unit: Array) -> Array:
    """A variable that is only in the constraints takes its unit from the others there."""
    sizes = jnp.max(jnp.where(has_unit[None, :], slopes * units[None, :], 0), axis=1)
    shares = jnp.max(jnp.where(sizes[:, None] > 0, slopes / sizes[:, None], 0), axis=0)
    return jnp.where(has_unit | (shares == 0), units, 1 / shares)
