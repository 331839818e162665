"""The fixed shapes in which a factorisation works.

Compiled code needs static shapes, and each shape costs compile time. So the tree is cut into a few
stages, from its many small leaves to its wide root. In each stage, supernodes are cut into panels
of one width, panels into chunks of one height, and independent panels are batched.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..sparse.graphs import ceil_divide, ranges, starts_of
from .supernodes import Supernodes

_WORTH = 1.08
"""A stage takes some 60 kernels to compile, so it must gain this factor."""
_WIDTHS = (2, 3, 4, 6, 8, 9, 12, 16, 24, 32, 48, 64, 96, 128, 192, 384)
_HEIGHTS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
"""In nodes. XLA divides by this for each run of entries that it scatters."""
_CUTS = 24
"""The number of places tried for the border of two stages."""


class Machine(NamedTuple):
    """Times are in the nanoseconds of work that one CPU core could do meanwhile."""

    turn: float
    """That of a turn of a loop, whatever its work."""
    worth: float
    """What a stage must gain."""
    stages: int
    side: int
    """No panel is wider or chunk higher."""
    batch_entries: int

    def most_lanes(self, width: int, height: int) -> int:
        return max(self.batch_entries // max(width, height) ** 2, 1)


CPU = Machine(turn=3000, worth=1e6, stages=3, side=128, batch_entries=2**14)
"""A batch's tiles should stay in the cache."""
ACCELERATOR = Machine(turn=3e6, worth=1e8, stages=6, side=1024, batch_entries=2**25)
"""An estimate: 30 µs of launches and waiting for each turn, and the speed of 100 cores.

A batch then holds a whole level of the tree, and a chunk most of a front.
"""


class Shape(NamedTuple):
    lanes: int
    width: int
    height: int


class Panels(NamedTuple):
    """One stage's panels, in the order of its batches. A batch's spare lanes are left out."""

    shape: Shape
    supernode: np.ndarray
    first: np.ndarray
    """The first of its supernode's columns that each panel holds."""
    slot: np.ndarray
    """lanes × batch + lane."""
    chunks: np.ndarray
    """For each batch."""
    nanoseconds: float


def _cost(chunks: np.ndarray, width: int, height: int, node: int) -> np.ndarray:
    """The nanoseconds for one panel, with its share of two solves."""
    pivots = 150 + width**2 * (10 + 0.04 * width)
    chunk = 100 + height * width * (8 + 0.08 * width)
    tile = 40 + height**2 * (1.2 + 0.8 / node + 0.08 * width)
    return pivots + chunks * chunk + chunks * (chunks + 1) / 2 * tile


def _turns(chunks: np.ndarray) -> np.ndarray:
    return 3 + 2 * chunks + chunks * (chunks + 1) / 2


def _cut(widths: np.ndarray, heights: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """For each panel, its supernode, its first column and the number of rows below it."""
    counts = ceil_divide(widths, width)
    supernode, first = np.repeat(np.arange(len(widths)), counts), width * ranges(0, counts)
    return supernode, first, heights[supernode] + np.maximum(widths[supernode] - first - width, 0)


def plan_stages(supernodes: Supernodes, machine: Machine) -> list[Panels]:
    widths, heights = np.bincount(supernodes.owner), np.diff(supernodes.below.indptr)
    node = supernodes.node_width
    # No stage may come before that of a descendant.
    reach = (widths + heights).tolist()
    for child, parent in enumerate(supernodes.parent.tolist()):
        if parent >= 0:
            reach[parent] = max(reach[parent], reach[child])
    depth = _levels(supernodes.parent, np.ones_like(widths))
    order = np.lexsort((depth, reach))
    # Cuts lie where the size of the fronts grows, or where few supernodes are left.
    sizes = np.array(reach)[order]
    by_size = np.searchsorted(sizes, np.geomspace(sizes[0], sizes[-1], _CUTS), side="right")
    by_number = len(order) - np.geomspace(1, len(order), _CUTS // 2).astype(int)
    cuts = np.unique([0, *by_size, *by_number, len(order)])
    plans = [
        [
            _batch(
                supernodes.parent, np.sort(order[start:end]), widths, heights, shape, node, machine
            )
            for start, end, shape in runs
        ]
        for runs in _cheapest(widths[order], heights[order], depth[order], cuts, node, machine)
    ]
    times = [sum(stage.nanoseconds for stage in plan) for plan in plans]
    enough = _WORTH * min(times) + machine.worth
    return next(plan for plan, time in zip(plans, times, strict=True) if time <= enough)


def _cheapest(
    widths: np.ndarray,
    heights: np.ndarray,
    depth: np.ndarray,
    cuts: np.ndarray,
    node: int,
    machine: Machine,
) -> Iterator[list[tuple[int, int, tuple[int, int]]]]:
    """For each number of stages, their runs of supernodes, and their panels' widths and heights."""
    parts = np.searchsorted(cuts, np.arange(len(widths)), side="right")
    lanes = [(b - a) / len(np.unique(depth[a:b])) for a, b in itertools.pairwise(cuts)]
    kinds, counts = np.unique((parts << 42) + (widths << 21) + heights, return_counts=True)
    parts, widths, heights = kinds >> 42, (kinds >> 21) % 2**21, kinds % 2**21
    allowed_widths = [width for width in _WIDTHS if width % node == 0 and width <= machine.side]
    allowed_heights = [node * height for height in _HEIGHTS if node * height <= machine.side]
    shapes, totals = list(itertools.product(allowed_widths, allowed_heights)), []
    for width in allowed_widths:
        kind, _, rows = _cut(widths, heights, width)
        for height in allowed_heights:
            chunks = ceil_divide(rows, height)
            sharing = np.minimum(np.take(lanes, parts[kind] - 1), machine.most_lanes(width, height))
            cost = _cost(chunks, width, height, node) + machine.turn * _turns(chunks) / sharing
            totals.append(np.cumsum(np.bincount(parts[kind], counts[kind] * cost, len(cuts))))
    spans = np.array(totals)[:, None, :] - np.array(totals)[:, :, None]
    best, choice, last = spans.min(axis=0), spans.argmin(axis=0), len(cuts) - 1
    best[np.tril_indices(len(cuts))] = np.inf
    # The cheapest way to each cut in one stage, then in two, and so on.
    times, ways = best[0], [[0, end] for end in range(len(cuts))]
    for _ in range(min(machine.stages, last)):
        runs = itertools.pairwise(ways[last])
        yield [(cuts[start], cuts[end], shapes[choice[start, end]]) for start, end in runs]
        longer = times[:, None] + best
        times, ways = (
            longer.min(axis=0),
            [[*ways[k], end] for end, k in enumerate(longer.argmin(axis=0))],
        )


def _levels(parent: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """The earliest turn at which each supernode can begin."""
    levels = [0] * (len(parent) + 1)
    for child, (above, duration) in enumerate(
        zip(parent.tolist(), durations.tolist(), strict=True)
    ):
        levels[above] = max(levels[above], levels[child] + duration)
    return np.array(levels[:-1])


def _batch(
    parent: np.ndarray,
    members: np.ndarray,
    widths: np.ndarray,
    heights: np.ndarray,
    sides: tuple[int, int],
    node: int,
    machine: Machine,
) -> Panels:
    width, height = sides
    durations = np.zeros_like(widths)
    durations[members] = ceil_divide(widths[members], width)
    local, first, rows = _cut(widths[members], heights[members], width)
    level = _levels(parent, durations)[members[local]] + first // width
    order = np.lexsort((-rows, level))
    chunks, crowds = ceil_divide(rows[order], height), np.unique(level, return_counts=True)[1]
    place = ranges(0, crowds)

    def cost(lanes: int) -> float:
        tallest = chunks[place % lanes == 0]
        return float(
            np.sum(lanes * _cost(tallest, width, height, node) + machine.turn * _turns(tallest))
        )

    lanes = min((2**k for k in range(machine.most_lanes(width, height).bit_length())), key=cost)
    slot = np.repeat(lanes * starts_of(ceil_divide(crowds, lanes)), crowds) + place
    shape, tallest = Shape(lanes, width, height), chunks[place % lanes == 0]
    return Panels(shape, members[local][order], first[order], slot, tallest, cost(lanes))
