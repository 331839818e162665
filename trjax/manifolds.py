"""Where a leaf of `x0` may live. Pass one as `manifold`, or a prefix of `x0`'s tree of them."""

from ._manifolds.base import Retraction
from ._manifolds.orthonormal import Sphere, Stiefel
from ._manifolds.positive import PositiveDefinite, Simplex
from ._manifolds.rigid import Pose, Rotation

__all__ = ["Pose", "PositiveDefinite", "Retraction", "Rotation", "Simplex", "Sphere", "Stiefel"]
