"""A `Penalty` whose parts are sparse matrices."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..._defaults.sizes import DENSE_NEWTON_SIZE
from ..._defaults.sparse import MAX_PAIRS
from ..._linalg.sparse.graphs import graph_of
from ..._linalg.sparse.indexing import add_in_order, take
from ..._linalg.sparse.pattern import positions_in
from ..._linalg.sparse.rectangular import Rectangular
from ..._linalg.tree import Vector
from ..._operators.penalty import Penalty
from ..._operators.sparse_penalty import Extended, SparsePenalised
from ..mistakes.checks import as_scalar
from ..variables.layout import Layout
from .hessians import Positions, as_residual, check_square, from_scipy, has_positions, positions_of


@dataclasses.dataclass(frozen=True)
class PenaltyPositions:
    """Where both parts store their values, as part of the key of a compiled call."""

    hessian: Positions
    rows: int
    packed: bytes = dataclasses.field(repr=False)

    @functools.cached_property
    def _stored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of J. JAX may pad its values with indices that are out of range."""
        rows, columns = np.frombuffer(self.packed, np.int32).reshape(2, -1)
        stored = np.flatnonzero((rows < self.rows) & (columns < self.hessian.size))
        return stored, rows[stored], columns[stored]

    @functools.cached_property
    def structure(self) -> Extended | None:
        jacobian = Rectangular(graph_of(*self._stored[1:], (self.rows, self.hessian.size)))
        return Extended.of(self.hessian.pattern, jacobian) if jacobian.pairs <= MAX_PAIRS else None

    def as_operator(self, penalty: Penalty, layout: Layout, grad: Vector) -> SparsePenalised:
        assert self.structure is not None
        check_square(penalty.hessian.shape, layout, grad, "Penalty.hessian")
        (stored, rows, columns), pattern = self._stored, self.structure.jacobian
        size = np.int64(self.hessian.size)
        slots = np.searchsorted(pattern.rows * size + pattern.columns, rows * size + columns)
        data = take(penalty.jacobian.data.astype(layout.dtype), stored)
        return SparsePenalised(
            self.hessian.entries(penalty.hessian.data.astype(layout.dtype)),
            add_in_order(jnp.zeros(len(pattern.rows), layout.dtype), slots, data),
            as_scalar(penalty.mu, layout.dtype, "mu"),
            as_residual(penalty.residual, self.rows, layout),
            self.structure,
        )


def penalty_positions(penalty: Penalty) -> PenaltyPositions | None:
    """None where the parts are better made dense, or must be."""
    hessian, jacobian = positions_of(penalty.hessian), penalty.jacobian
    if hessian is None or hessian.size <= DENSE_NEWTON_SIZE or not has_positions(jacobian):
        return None
    is_real = not any(
        np.iscomplexobj(np.zeros(0, part.dtype)) for part in (penalty.hessian, jacobian)
    )
    if not is_real or jacobian.shape[1] != hessian.size or not jacobian.shape[0]:
        return None
    packed = np.array(positions_in(jacobian), np.int32).tobytes()
    return PenaltyPositions(hessian, jacobian.shape[0], packed)


def in_jax(penalty: Penalty) -> Penalty:
    parts: list[Any] = [
        from_scipy(part) if scipy.sparse.issparse(part) else part
        for part in (penalty.hessian, penalty.jacobian)
    ]
    return Penalty(parts[0], parts[1], penalty.residual, penalty.mu)
