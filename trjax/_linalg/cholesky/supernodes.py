"""The factor's structure: blocks of columns that share their rows below the diagonal."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ..sparse.graphs import Graph, as_lists, graph_of, membership
from .ordering import Ordering

_NODE_WIDTHS = (1, 2, 3, 4, 6)


class Supernodes(NamedTuple):
    """Children come before their parents."""

    owner: np.ndarray
    """The supernode of each variable."""
    rank: np.ndarray
    """The place of each variable in the order of elimination."""
    below: Graph
    """For each supernode, the variables in its rows below the diagonal block."""
    parent: np.ndarray
    """-1 for a root."""
    node_width: int
    """Every node has a multiple of so many variables, which lie side by side in the factor."""


@dataclasses.dataclass(slots=True)
class _Block:
    nodes: list[int]
    below: set[int]
    width: int
    height: int


def _cost(width: int, height: int) -> float:
    """Nanoseconds on a CPU: the block's overhead, its scattered update, its entries and flops."""
    rows = width + height
    return 200 + height**2 + width * rows * (5 + 0.03 * rows)


def find_supernodes(ordering: Ordering, max_entries: int) -> Supernodes | None:
    """Blocks are merged wherever the zeros cost less than that saves. None if L is too large."""
    node_of, later = ordering
    weights = np.bincount(node_of).tolist()
    starts, neighbours = as_lists(later)
    waiting: dict[int, list[_Block]] = {}
    finished: list[_Block] = []
    entries = 0
    for node, weight in enumerate(weights):
        own, children = neighbours[starts[node] : starts[node + 1]], waiting.pop(node, [])
        if len(children) == 1 and children[0].below.issuperset(own):
            block = children[0]
            block.nodes.append(node)
            block.below.remove(node)
            block.width, block.height = block.width + weight, block.height - weight
        else:
            below = set(own).union(*(child.below for child in children))
            below.discard(node)
            block = _Block([node], below, weight, sum(map(weights.__getitem__, below)))
            finished += _absorb(block, _join_twins(children))
        entries += weight * (weight + block.height)
        if entries > max_entries:
            return None
        if not block.below:
            finished.append(block)
        else:
            parent = node + 1 if node + 1 in block.below else min(block.below)
            waiting.setdefault(parent, []).append(block)
    return _as_arrays(finished, node_of)


def _join_twins(children: list[_Block]) -> list[_Block]:
    """Siblings with the same rows, such as points that the same cameras see, share one update."""
    if len(children) < 3:
        return children
    joined: list[_Block] = []
    latest: dict[frozenset[int], _Block] = {}
    for child in children:
        key, height = frozenset(child.below), child.height
        twin = latest.get(key)
        if twin and _cost(twin.width + child.width, height) < (
            _cost(twin.width, height) + _cost(child.width, height)
        ):
            twin.nodes += child.nodes
            twin.width += child.width
        else:
            latest[key] = child
            joined.append(child)
    return joined


def _absorb(block: _Block, children: list[_Block]) -> list[_Block]:
    """Merge children into the block, and return the others."""
    others = []
    for child in sorted(children, key=lambda child: -child.height):
        apart = _cost(child.width, child.height) + _cost(block.width, block.height)
        if _cost(child.width + block.width, block.height) < apart:
            block.nodes += child.nodes
            block.width += child.width
        else:
            others.append(child)
    return others


def _as_arrays(blocks: list[_Block], node_of: np.ndarray) -> Supernodes:
    def listed(parts: list) -> tuple[np.ndarray, np.ndarray]:
        nodes = np.fromiter(itertools.chain.from_iterable(parts), int)
        return np.repeat(np.arange(len(parts)), [len(part) for part in parts]), nodes

    # A block is finished when its parent begins, and so before its parent is.
    numbers, nodes = listed([block.nodes for block in blocks])
    owner = numbers[np.argsort(nodes)]
    numbers, nodes = listed([block.below for block in blocks])
    parent = np.full(len(blocks), len(blocks))
    np.minimum.at(parent, numbers, owner[nodes])
    below = graph_of(numbers, nodes, (len(blocks), len(owner))) @ membership(node_of).T
    rank = np.argsort(np.lexsort((node_of, owner[node_of])))
    common = int(np.gcd.reduce(np.bincount(node_of)))
    width = max(width for width in _NODE_WIDTHS if common % width == 0)
    parent = np.where(parent < len(blocks), parent, -1)
    return Supernodes(owner[node_of], rank, Graph(below), parent, width)
