"""An order of elimination that keeps the fill low and the tree shallow."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..sparse.graphs import group_rows, membership, row_numbers

_CROWDED = 10
"""A node with this many times √n neighbours comes last, as in Amestoy, Davis and Duff's AMD."""
_BUSY = 32
"""The rows that wait for a variable fill in between them, so no more than these may."""


class Ordering(NamedTuple):
    """Variables with the same neighbours share a node. Nodes come in the order of elimination."""

    node_of: np.ndarray
    later: scipy.sparse.csr_array
    """Each node's neighbours with a higher number."""


def order_nodes(symmetric: scipy.sparse.csr_array) -> Ordering:
    """`symmetric` holds both triangles and the whole diagonal."""
    node_of, _ = group_rows(symmetric)
    members = membership(node_of)
    graph = scipy.sparse.csr_array(members.T @ symmetric @ members)
    is_crowded = np.diff(graph.indptr) > _CROWDED * len(node_of) ** 0.5
    order = np.flatnonzero(~is_crowded)
    half = scipy.sparse.triu(graph[order][:, order], 1)
    if half.nnz:
        rest = scipy.sparse.csr_array(half + half.T)
        order = order[_fill_reducing(rest, np.bincount(node_of)[order])]
    order = np.concatenate([order, np.flatnonzero(is_crowded)])
    later = scipy.sparse.csr_array(scipy.sparse.triu(graph[order][:, order], 1))
    return Ordering(np.argsort(order)[node_of], later)


def _fill_reducing(graph: scipy.sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Nested dissection, where METIS is installed. It has no wheels for some platforms."""
    try:
        import pymetis
    except ImportError:
        return _minimum_degree(graph)
    adjacency = pymetis.CSRAdjacency(np.asarray(graph.indptr), np.asarray(graph.indices))
    return np.asarray(pymetis.nested_dissection(adjacency, vweights=weights.tolist())[0])


def _minimum_degree(graph: scipy.sparse.csr_array) -> np.ndarray:
    """SuperLU orders only as part of a factorisation, so it gets one that drops all fill."""
    from scipy.sparse.linalg import spilu

    size = len(graph.indptr) - 1
    dominant = scipy.sparse.csc_matrix(graph.astype(bool) + size * scipy.sparse.eye_array(size))
    dominant.indices, dominant.indptr = (
        x.astype(np.intc) for x in (dominant.indices, dominant.indptr)
    )
    factors = spilu(
        dominant, drop_tol=1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    return np.argsort(factors.perm_c)


def rows_after_variables(symmetric: scipy.sparse.csr_array, rows: int) -> Ordering:
    """For a saddle-point matrix that ends with so many rows, whose own diagonal is tiny.

    Each row comes just after the last of its variables, which have by then given it a pivot.
    """
    size = len(symmetric.indptr) - 1 - rows
    nodes = order_nodes(scipy.sparse.csr_array(symmetric[:size, :size])).node_of
    border = scipy.sparse.csr_array(symmetric[size:, :size])
    is_busy = np.bincount(border.indices, minlength=size) > _BUSY
    last = np.zeros(rows, int)
    np.maximum.at(last, row_numbers(border), np.where(is_busy, 0, nodes)[border.indices])
    node_of = np.unique(np.append(2 * nodes, 2 * last + 1), return_inverse=True)[1]
    members = membership(node_of)
    later = scipy.sparse.triu(members.T @ symmetric @ members, 1)
    return Ordering(node_of, scipy.sparse.csr_array(later))
