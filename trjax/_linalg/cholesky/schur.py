"""The Schur complement of many like leaves, such as the points of a bundle adjustment.

With the leaves first the matrix is [[V, Wᵀ], [W, C]], where V is block diagonal. The other
variables form hubs, such as cameras, and a link joins a leaf to a hub. With V = LLᵀ and Y = WL⁻ᵀ,
the complement is C − YYᵀ. Two links of one leaf add a term to the block of their two hubs.

The general factorisation would scatter each term. Here all the terms of a block are summed first,
by one matrix product.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import by_platform
from ..fusion import cpu_barrier
from ..sparse.graphs import Graph, ceil_divide, group_rows, membership, ranges, row_numbers
from ..sparse.indexing import add_at, set_at, take
from ..sparse.pattern import Entries, pattern_of
from .analysis import AbstractAnalysis, Analysis, Factor, analyse
from .stages import CPU, Machine

_WIDEST_LEAF, _WIDEST_HUB = 6, 32
"""A leaf's arithmetic is unrolled, and every hub is padded to the widest."""
_SHARED = 4
"""A block must have so many terms on average, or summing them first saves nothing."""
_TERMS = (2**18, 2**32)
"""The entries of all terms. Fewer aren't worth compiling, and more need too large a table."""
_RUNS = (4, 8, 16, 32, 64)
_BATCH_PAIRS = 1024
"""Their links should stay in a CPU's cache."""
_WIDE_BATCHES = 1024
"""An accelerator takes so many batches at once."""
_PAIR_NANOSECONDS = 100


class Tables(NamedTuple):
    """Positions past the last are padding, and read zero."""

    leaves: np.ndarray
    """(width, leaves): their variables."""
    others: np.ndarray
    """The variables of the complement."""
    diagonal_blocks: np.ndarray
    """(width, width, leaves): V among the entries."""
    link_blocks: np.ndarray
    """(links, width, hub width): Wᵀ among the entries."""
    link_leaf: np.ndarray
    link_hub: np.ndarray
    hubs: np.ndarray
    """(hubs, hub width): their places among `others`."""
    runs: np.ndarray
    """(2, batches, lanes, length): pairs of links. Those of one run belong to one block."""
    run_block: np.ndarray
    targets: np.ndarray
    """(blocks, hub width²): places among the complement's entries."""
    kept: np.ndarray
    """C among the entries, in the order of the complement's."""


@dataclasses.dataclass(frozen=True, eq=False)
class Schur(AbstractAnalysis):
    pattern: Entries
    tables: Tables
    complement: Analysis

    def nanoseconds(self, machine: Machine = CPU) -> float:
        return self.complement.nanoseconds(machine) + _PAIR_NANOSECONDS * self.tables.runs[0].size

    def factor(self, entries: Array, diagonal: Array) -> "SchurFactor":
        tables, entries = self.tables, jnp.pad(entries, (0, 1))
        root = _root(take(entries, tables.diagonal_blocks), take(diagonal, tables.leaves))
        # Without the barriers, XLA would repeat each gather for every entry that it feeds.
        blocks = cpu_barrier(take(entries, tables.link_blocks))
        roots = cpu_barrier(take(root.T, tables.link_leaf))
        rows = _forward(roots.T[..., None], list(blocks.swapaxes(0, 1)))
        links = cpu_barrier(jnp.pad(jnp.stack(rows, axis=1), ((0, 1), (0, 0), (0, 0))))

        def sum_runs(pairs: tuple[Array, Array]) -> Array:
            left, right = (take(links, s).reshape(len(s), -1, links.shape[2]) for s in pairs)
            return jnp.einsum("bki,bkj->bij", left, right, precision="highest")

        def in_batches(number: int | None) -> Callable[[Any], Array]:
            return functools.partial(lax.map, sum_runs, batch_size=number)

        pairs = tuple(map(jnp.asarray, tables.runs))
        sums = by_platform(pairs, cpu=in_batches(None), accelerator=in_batches(_WIDE_BATCHES))
        sums = sums.reshape(len(tables.run_block), -1)
        sums = add_at(jnp.zeros(tables.targets.shape, sums.dtype), tables.run_block, sums)
        rest = add_at(jnp.pad(take(entries, tables.kept), (0, 1)), tables.targets, -sums)[:-1]
        factor = self.complement.factor(rest, take(diagonal, tables.others))
        return SchurFactor(tables, root, links[:-1], factor)


class SchurFactor(NamedTuple):
    tables: Tables
    root: Array
    """L, with the leaves on the last axis."""
    links: Array
    """Yᵀ."""
    complement: Factor

    def is_definite(self) -> Array:
        return jnp.all(jnp.diagonal(self.root) > 0) & self.complement.is_definite()

    def solve(self, rhs: Array) -> Array:
        tables, (_, width, hub_width) = self.tables, self.links.shape
        first = jnp.stack(_forward(self.root, list(take(rhs, tables.leaves))), axis=1)
        own = cpu_barrier(take(first, tables.link_leaf))
        terms = _total([self.links[:, k] * own[:, k, None] for k in range(width)])
        pushes = add_at(jnp.zeros(tables.hubs.shape, rhs.dtype), tables.link_hub, terms)
        reduced = add_at(jnp.pad(take(rhs, tables.others), (0, 1)), tables.hubs, -pushes)
        others = self.complement.solve(reduced[:-1])
        hubs = cpu_barrier(take(jnp.pad(others, (0, 1)), tables.hubs))
        own = cpu_barrier(take(hubs, tables.link_hub))
        terms = _total([self.links[:, :, k] * own[:, k, None] for k in range(hub_width)])
        second = add_at(first, tables.link_leaf, -terms)
        # Lᵀ is lower triangular too, once both of its axes are reversed.
        leaves = _forward(self.root.swapaxes(0, 1)[::-1, ::-1], list(second.T[::-1]))[::-1]
        x = set_at(jnp.zeros_like(rhs), tables.others, others)
        return set_at(x, tables.leaves, jnp.stack(leaves))


def _total(terms: list[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _root(blocks: Array, diagonal: Array) -> Array:
    """Cholesky's factors, with the lanes last."""
    columns: list[Array] = []
    index = np.arange(len(blocks))[:, None]
    for k, column in enumerate(blocks):
        column = jnp.where(index == k, column + diagonal, column)
        column = _total([column, *(-known * known[k, None] for known in columns)])
        columns.append(jnp.where(index >= k, column * lax.rsqrt(column[k, None]), 0))
    return cpu_barrier(jnp.stack(columns, axis=1))


def _forward(root: Array, rhs: list[Array]) -> list[Array]:
    """L⁻¹b, row by row."""
    rows: list[Array] = []
    for i, row in enumerate(rhs):
        rows.append(
            _total([row, *(-root[i, k] * known for k, known in enumerate(rows))]) / root[i, i]
        )
    return rows


@functools.lru_cache(maxsize=4)
def with_leaves_first(pattern: Entries) -> AbstractAnalysis | None:
    """The Schur complement where it pays, and else the general analysis."""
    found = _tabulate(pattern)
    if found is None:
        return analyse(pattern)
    complement = analyse(found[1])
    return complement and Schur(pattern, found[0], complement)


def _find_leaves(graph: Graph) -> np.ndarray:
    """The commonest kind of node that has fewer neighbours than any neighbour has.

    No two such nodes are neighbours.
    """
    node_of, _ = group_rows(graph)
    members = membership(node_of)
    nodes, widths = Graph(members.T @ graph @ members), np.bincount(node_of)
    degrees, rows = np.diff(nodes.indptr), row_numbers(nodes)
    rivals = np.bincount(rows, degrees[nodes.indices] <= degrees[rows])
    is_leaf = (rivals == 1) & (degrees > 1) & (widths <= _WIDEST_LEAF)
    width = np.argmax(np.bincount(widths[is_leaf], minlength=2)[1:]) + 1
    variables = np.flatnonzero((is_leaf & (widths == width))[node_of])
    return variables[np.argsort(node_of[variables], kind="stable")].reshape(-1, width)


def _tabulate(pattern: Entries) -> tuple[Tables, Entries] | None:
    """With the pattern of the complement."""
    graph = pattern.graph
    leaves = _find_leaves(graph)
    if not len(leaves):
        return None
    others = np.setdiff1d(np.arange(pattern.size), leaves)
    border = Graph(graph[others][:, leaves[:, 0]])
    linked = np.flatnonzero(np.diff(border.indptr))
    hub_of, firsts = group_rows(border[linked])
    links, widths = Graph(border[linked[firsts]].T).sorted_indices(), np.bincount(hub_of)
    counts, size, width = np.diff(links.indptr).astype(int), len(others), int(widths.max())
    pairs = int(np.sum(counts * (counts + 1) // 2))
    if width > _WIDEST_HUB or not _TERMS[0] <= pairs * width**2 <= _TERMS[1]:
        return None
    if 2 * pairs < _SHARED * (links.T @ links).nnz:
        return None
    hubs = np.full((len(widths), width), size)
    hubs[np.sort(hub_of), ranges(0, widths)] = linked[np.argsort(hub_of, kind="stable")]
    runs, run_block, blocks = _runs(links, width)

    high, low = np.broadcast_arrays(hubs[blocks[0], :, None], hubs[blocks[1], None, :])
    inner = Graph(graph[others][:, others]).tocoo()
    complement = pattern_of(np.append(inner.row, high), np.append(inner.col, low), size)
    is_mirrored = (blocks[0] == blocks[1])[:, None, None] & (high < low)
    targets = complement.positions(np.where(is_mirrored, size, high), low)
    variables, link_leaf = np.append(others, pattern.size)[hubs], row_numbers(links)
    tables = Tables(
        leaves=leaves.T,
        others=others,
        diagonal_blocks=pattern.positions(leaves.T[:, None], leaves.T[None]),
        link_blocks=pattern.positions(leaves[link_leaf, :, None], variables[links.indices, None]),
        link_leaf=link_leaf,
        link_hub=links.indices,
        hubs=hubs,
        runs=runs,
        run_block=run_block,
        targets=targets.reshape(len(targets), -1),
        kept=pattern.positions(others[complement.rows], others[complement.columns]),
    )
    return Tables(*(table.astype(np.int32) for table in tables)), complement


def _runs(links: Graph, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The runs of pairs, the block of each, and the two hubs of each block."""
    firsts, hubs = links.indptr[row_numbers(links)], np.max(links.indices) + 1
    partners = np.arange(links.nnz) - firsts + 1
    pairs = np.stack([np.repeat(np.arange(links.nnz), partners), ranges(firsts, partners)])
    keys = links.indices[pairs[0]].astype(np.int64) * hubs + links.indices[pairs[1]]
    blocks, terms = np.unique(keys, return_counts=True)
    # Scattering a run's sum costs about as much as half its width in pairs.
    length = min(_RUNS, key=lambda n: (n + width / 2) * np.sum(ceil_divide(terms, n)))
    numbers, lanes = ceil_divide(terms, length), _BATCH_PAIRS // length
    run_block = np.repeat(np.arange(len(blocks)), numbers)
    run_block = np.pad(run_block, (0, -len(run_block) % lanes))
    runs = np.full((2, len(run_block) * length), links.nnz)
    places = ranges(length * (np.cumsum(numbers) - numbers), terms)
    runs[:, places] = pairs[:, np.argsort(keys, kind="stable")]
    return runs.reshape(2, -1, lanes, length), run_block, np.stack(np.divmod(blocks, hubs))
