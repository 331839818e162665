"""A user's norm, as a change of variable."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from ..._implicit.linear import frozen
from ..._linalg import tree
from ..._linalg.tree import Vector
from ..._operators.base import Dense, Product
from ..._operators.low_rank import LowRank
from ..._operators.norms import CholeskyWhitening, DiagonalWhitening, LowRankWhitening, Norm
from ..mistakes.checks import require
from ..tracing.compiled import as_data
from ..variables.layout import Layout
from .hessians import as_compact, as_symmetric_matrix


def check_norm(norm: Any, grad: Any) -> None:
    if isinstance(norm, LowRank):
        norm, grad = norm.diagonal, None
    if norm is None or isinstance(norm, Tracer):
        return
    norm, grad = as_data((norm, grad))
    if not is_matrix(norm, grad):
        diagonal = [getattr(leaf, "value", leaf) for leaf in jax.tree.leaves(norm)]
        require(diagonal, lambda v: (v > 0) & (v < np.inf), "norm", "positive and finite")
    elif norm.shape[0] == norm.shape[1]:
        matrix = np.asarray(norm, complex if np.iscomplexobj(norm) else float)
        try:
            np.linalg.cholesky(matrix + matrix.conj().T)
        except np.linalg.LinAlgError:
            raise ValueError("`norm` must be a positive definite matrix.") from None


def is_matrix(norm: Any, grad: Any) -> bool:
    """A two-dimensional array is a diagonal only where `grad` has that very shape."""
    return eqx.is_array(norm) and norm.ndim == 2 and norm.shape != getattr(grad, "shape", None)


def as_norm(norm: Any, grad: Any, layout: Layout, g: Vector) -> Norm | None:
    if norm is None:
        return None
    if isinstance(norm, LowRank):
        metric = as_compact(norm, layout, g, "norm")
        whitening = LowRankWhitening(frozen(metric), g)
        return Norm(whitening, whitening.hessian(Product(metric.mv), g), metric)
    if is_matrix(norm, grad):
        matrix = as_symmetric_matrix(norm, layout, g, "norm")
        return Norm(CholeskyWhitening(matrix), None, Dense(matrix))
    if eqx.is_array(norm) and norm.shape == (tree.size(g),):
        return Norm(DiagonalWhitening(tree.unflatten(norm.astype(layout.dtype), g)))
    return Norm(DiagonalWhitening(layout.broadcast(norm, "norm")))
