"""An order of elimination that keeps the fill low and the tree shallow."""

from typing import NamedTuple

import numpy as np
import pymetis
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


def nested_dissection(symmetric: scipy.sparse.csr_array) -> Ordering:
    """`symmetric` holds both triangles and the whole diagonal."""
    node_of, _ = group_rows(symmetric)
    members = membership(node_of)
    graph = scipy.sparse.csr_array(members.T @ symmetric @ members)
    is_crowded = np.diff(graph.indptr) > _CROWDED * len(node_of) ** 0.5
    order = np.flatnonzero(~is_crowded)
    half = scipy.sparse.triu(graph[order][:, order], 1)
    if half.nnz:
        rest = scipy.sparse.csr_array(half + half.T)
        adjacency = pymetis.CSRAdjacency(np.asarray(rest.indptr), np.asarray(rest.indices))
        weights = np.bincount(node_of)[order].tolist()
        order = order[np.asarray(pymetis.nested_dissection(adjacency, vweights=weights)[0])]
    order = np.concatenate([order, np.flatnonzero(is_crowded)])
    later = scipy.sparse.csr_array(scipy.sparse.triu(graph[order][:, order], 1))
    return Ordering(np.argsort(order)[node_of], later)


def rows_after_variables(symmetric: scipy.sparse.csr_array, rows: int) -> Ordering:
    """For a saddle-point matrix that ends with so many rows, whose own diagonal is tiny.

    Each row comes just after the last of its variables, which have by then given it a pivot.
    """
    size = len(symmetric.indptr) - 1 - rows
    nodes = nested_dissection(scipy.sparse.csr_array(symmetric[:size, :size])).node_of
    border = scipy.sparse.csr_array(symmetric[size:, :size])
    is_busy = np.bincount(border.indices, minlength=size) > _BUSY
    last = np.zeros(rows, int)
    np.maximum.at(last, row_numbers(border), np.where(is_busy, 0, nodes)[border.indices])
    node_of = np.unique(np.append(2 * nodes, 2 * last + 1), return_inverse=True)[1]
    members = membership(node_of)
    later = scipy.sparse.triu(members.T @ symmetric @ members, 1)
    return Ordering(node_of, scipy.sparse.csr_array(later))
