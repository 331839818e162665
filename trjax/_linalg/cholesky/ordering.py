"""An order of elimination that keeps the fill low and the tree shallow."""

from typing import NamedTuple

import numpy as np
import pymetis
import scipy.sparse

from ..sparse.graphs import group_rows, membership

_CROWDED = 10
"""A node with this many times √n neighbours comes last, as in Amestoy, Davis and Duff's AMD."""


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
