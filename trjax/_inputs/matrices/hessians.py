"""A user's Hessian, in any of its forms, as an operator on packed vectors."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.core import Tracer

from ..._linalg import dense, tree
from ..._linalg.sparse.indexing import add_in_order, take
from ..._linalg.sparse.pattern import Entries, pattern_of, positions_in
from ..._linalg.sparse.products import product_with
from ..._linalg.tree import Vector
from ..._operators.base import AbstractOperator, Dense, Product, check_dense_size
from ..._operators.low_rank import Compact, LowRank
from ..._operators.penalty import Penalised, Penalty
from ..._operators.sparse import Sparse
from ..functions.constraints import as_rows
from ..mistakes.checks import as_scalar
from ..tracing.closures import convert_closure
from ..tracing.compiled import as_data
from ..variables.layout import Layout


def stored_arrays(hessian: Any) -> tuple[Array, ...]:
    """The arrays whose dtype the step should share."""
    if eqx.is_array(hessian):
        return (hessian,)
    if isinstance(hessian, LowRank | Penalty):
        leaves = jax.tree.leaves(hessian, is_leaf=_is_sparse)
        return tuple(leaf.data if _is_sparse(leaf) else leaf for leaf in leaves)
    return (hessian.data,) if _is_sparse(hessian) else ()


def as_operator(hessian: Any, layout: Layout, grad: Vector) -> AbstractOperator:
    if eqx.is_array(hessian):
        return Dense(as_symmetric_matrix(hessian, layout, grad, "hessian"))
    if isinstance(hessian, LowRank):
        return as_compact(hessian, layout, grad, "hessian")
    if isinstance(hessian, Penalty):
        return _as_penalised(hessian, layout, grad)
    if _is_sparse(hessian):
        check_square(hessian.shape, layout, grad, "hessian")

        def product(v: Vector) -> Vector:
            if not layout.is_complex:
                return tree.unflatten((hessian @ tree.flatten(v)).astype(layout.dtype), v)
            image = hessian @ jax.lax.complex(tree.flatten(v[0::2]), tree.flatten(v[1::2]))
            real, imaginary = (tree.unflatten(part, v[0::2]) for part in (image.real, image.imag))
            return [part for pair in zip(real, imaginary, strict=True) for part in pair]

    elif hasattr(hessian, "mv") or callable(hessian):
        apply = getattr(hessian, "mv", hessian)

        def product(v: Vector) -> Vector:
            return layout.pack(apply(layout.unpack(v)), "The product with `hessian`")

    else:
        raise TypeError(
            "`hessian` must be an array, a `LowRank`, a `Penalty`, a function v ↦ Hv, a sparse "
            f"matrix or an object with `.mv`, not a {type(hessian).__name__}."
        )
    has_diagonal = _is_coordinate_list(hessian) and not layout.is_complex
    diagonal = tree.unflatten(_sparse_diagonal(hessian, layout), grad) if has_diagonal else None
    return Product(convert_closure(product, grad), diagonal)


@dataclasses.dataclass(frozen=True)
class Positions:
    """Where a sparse matrix stores its values, as part of the key of a compiled call."""

    size: int
    packed: bytes = dataclasses.field(repr=False)

    @property
    def coordinates(self) -> np.ndarray:
        return np.frombuffer(self.packed, np.int32).reshape(2, -1)

    @functools.cached_property
    def pattern(self) -> Entries:
        rows, columns = self.coordinates
        return pattern_of(rows, columns, self.size)

    @property
    def _stored(self) -> np.ndarray:
        """Both triangles are stored, and JAX may pad them with indices that are out of range."""
        return np.flatnonzero(np.all(self.coordinates < self.size, axis=0))

    def entries(self, data: Array) -> Array:
        """Those that `pattern` names."""
        (rows, columns), keys = self.coordinates[:, self._stored], self.pattern.keys
        high, low = np.maximum(rows, columns).astype(np.int64), np.minimum(rows, columns)
        slots, shares = np.searchsorted(keys, high * self.size + low), np.where(high == low, 1, 0.5)
        terms = take(data, self._stored) * shares.astype(data.dtype)
        return add_in_order(jnp.zeros(len(keys), data.dtype), slots, terms)

    def as_operator(self, data: Array, like: Vector, *, may_factor: bool = True) -> Sparse:
        (rows, columns), values = self.coordinates[:, self._stored], take(data, self._stored)
        multiply = product_with(values, rows, columns, self.size)
        product = convert_closure(lambda v: tree.unflatten(multiply(tree.flatten(v)), v), like)
        return Sparse(Product(product), self.entries(data), self.pattern, may_factor)


def has_positions(matrix: Any) -> bool:
    """Whether it is a sparse matrix whose indices are neither traced nor batched."""
    if scipy.sparse.issparse(matrix):
        return len(matrix.shape) == 2
    if not _is_sparse(matrix) or matrix.data.ndim != 1 or len(matrix.shape) != 2:
        return False
    return not any(isinstance(index, Tracer) for index in jax.tree.leaves(matrix)[1:])


def positions_of(hessian: Any) -> Positions | None:
    if not has_positions(hessian) or hessian.shape[0] != hessian.shape[1]:
        return None
    return Positions(hessian.shape[0], np.array(positions_in(hessian), np.int32).tobytes())


def from_scipy(matrix: Any) -> Any:
    from jax.experimental.sparse import BCOO  # It takes long to import.

    matrix = matrix.tocoo()
    parts = jnp.asarray(matrix.data), jnp.asarray(np.stack(matrix.coords, axis=1))
    return BCOO(parts, shape=matrix.shape)


def _is_coordinate_list(hessian: Any) -> bool:
    return (
        _is_sparse(hessian) and getattr(hessian, "n_sparse", 0) == 2 and hessian.indices.ndim == 2
    )


def _sparse_diagonal(hessian: Any, layout: Layout) -> Array:
    rows, columns = hessian.indices.T
    entries = jnp.where(rows == columns, hessian.data, 0).astype(layout.dtype)
    return jnp.zeros(hessian.shape[0], layout.dtype).at[rows].add(entries, mode="drop")


def as_residual(residual: Any, rows: int, layout: Layout) -> Array:
    residual = jnp.asarray(residual, layout.dtype)
    residual = residual if residual.ndim else jnp.full(rows, residual)
    if residual.shape != (rows,):
        raise ValueError(
            f"`Penalty.jacobian` has {rows} rows, but `residual` has shape {residual.shape}."
        )
    return residual


def _as_penalised(penalty: Penalty, layout: Layout, grad: Vector) -> Penalised:
    jacobian = penalty.jacobian
    if _is_sparse(jacobian):
        check_dense_size(tree.size(grad))
        jacobian = jacobian.todense()
    jacobian = as_rows(jacobian, layout, grad, "Penalty.jacobian")
    residual = as_residual(penalty.residual, len(jacobian), layout)
    if eqx.is_array(penalty.hessian):
        matrix = as_symmetric_matrix(penalty.hessian, layout, grad, "Penalty.hessian")
    else:
        matrix = as_operator(penalty.hessian, layout, grad).as_matrix(grad)
    return Penalised(matrix, jacobian, as_scalar(penalty.mu, layout.dtype, "mu"), residual)


def as_compact(matrix: LowRank, layout: Layout, grad: Vector, name: str) -> Compact:
    parts = [jnp.asarray(part) for part in (matrix.diagonal, matrix.factors, matrix.weights)]
    if layout.is_complex or any(map(jnp.iscomplexobj, parts)):
        raise TypeError(f"A `LowRank` `{name}` must be real. Give a complex one as a function.")
    diagonal, factors, weights = (part.astype(layout.dtype) for part in parts)
    size, rank = tree.size(grad), factors.shape[-1] if factors.ndim else 0
    if (
        diagonal.shape not in ((), (size,))
        or factors.shape != (size, rank)
        or weights.shape not in ((rank,), (rank, rank))
    ):
        raise ValueError(
            f"`grad` has n = {size} entries, so the `LowRank` `{name}` needs a `diagonal` of shape "
            "() or (n,), `factors` of shape (n, k) and `weights` of shape (k,) or (k, k). They "
            f"have {diagonal.shape}, {factors.shape} and {weights.shape}."
        )
    if rank == 0:
        factors, weights = jnp.zeros((size, 1), layout.dtype), jnp.zeros(1, layout.dtype)
    return Compact(
        diagonal=tree.unflatten(diagonal, grad) if diagonal.ndim else diagonal,
        factors=jax.vmap(lambda column: tree.unflatten(column, grad), 1, -1)(factors),
        weights=jnp.diag(weights) if weights.ndim == 1 else dense.symmetric_part(weights),
        by_columns=True,
    )


def as_symmetric_matrix(matrix: Array, layout: Layout, grad: Vector, name: str) -> Array:
    """The symmetric part of a matrix on the flattened leaves, as it acts on the packed ones."""
    matrix = jnp.atleast_2d(matrix) if matrix.size == 1 else matrix
    check_square(matrix.shape, layout, grad, name)
    if not layout.is_complex:
        return dense.symmetric_part(matrix.astype(layout.dtype))
    real, imaginary = jnp.real(matrix), jnp.imag(matrix)
    embedded = jnp.block([[real, -imaginary], [imaginary, real]]).astype(layout.dtype)
    # Packing puts each leaf's imaginary part straight after its real part.
    positions = tree.unflatten(jnp.arange(len(embedded)), grad)
    order = jnp.argsort(tree.flatten([positions[0::2], positions[1::2]]))
    return dense.symmetric_part(embedded[order[:, None], order[None, :]])


def check_square(shape: tuple[int, ...], layout: Layout, grad: Vector, name: str) -> None:
    size = tree.size(grad) // (2 if layout.is_complex else 1)
    if tuple(shape) != (size, size):
        raise ValueError(
            f"`{name}` has shape {shape}, but `grad` has {size} entries, so it must be "
            f"({size}, {size}). For a batch, use `jax.vmap`."
        )


def _is_sparse(hessian: Any) -> bool:
    return type(hessian).__module__.startswith("jax.experimental.sparse")


def matrix_data(matrix: Any) -> Any:
    if isinstance(matrix, LowRank):
        return LowRank(*as_data((matrix.diagonal, matrix.factors, matrix.weights)))
    if isinstance(matrix, Penalty):
        return Penalty(*as_data((matrix.hessian, matrix.jacobian, matrix.residual, matrix.mu)))
    return as_data(matrix)
