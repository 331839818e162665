"""The index tables that drive a factorisation.

Vectors are padded, so that the pivots of a batch lie side by side. The factor is one flat array, in
which each batch has its diagonal blocks (lanes, width, width) and then each of its chunks (lanes,
height, width). Both begin with a margin that takes the writes of padding.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..sparse.graphs import Graph, graph_of, ranges, row_numbers, starts_of
from .stages import Panels, Shape
from .supernodes import Supernodes


class Stage(NamedTuple):
    """The update from a panel's rows i and j goes to `targets[lookup[j] + i] + column[j]`.

    Here i counts from the panel's first row below the diagonal block.
    """

    shape: Shape
    first_pivot: int
    address: np.ndarray
    """Of each batch in the factor."""
    first_chunk: np.ndarray
    """Of each batch, and one more for the end."""
    rows: np.ndarray
    """(chunks, lanes, height): places in the padded vector."""
    lookup: np.ndarray
    column: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    stages: list[Stage]
    targets: np.ndarray
    place: np.ndarray
    """Of each variable in the padded vector."""
    padded_size: int
    addresses: np.ndarray
    """Of each entry of the matrix in the factor."""
    pivots: np.ndarray
    """Those of the diagonal."""
    factor_size: int
    negatives: int
    """The pivots that should be negative."""
    node_width: int
    """So many columns of an update always go to neighbouring addresses."""


class _Panels(NamedTuple):
    """Those of all stages."""

    supernode: np.ndarray
    first: np.ndarray
    stage: np.ndarray
    lanes: np.ndarray
    width: np.ndarray
    height: np.ndarray
    lane: np.ndarray
    pivot: np.ndarray
    """The place of its first column in the padded vector."""
    address: np.ndarray
    """Of its batch."""
    first_chunk: np.ndarray
    chunks: np.ndarray


def batch_sizes(panels: Panels) -> np.ndarray:
    lanes, width, height = panels.shape
    return lanes * width * (width + height * panels.chunks)


def margin_of(planned: list[Panels] | list[Stage]) -> int:
    return max(max(stage.shape[1:]) for stage in planned)


def factor_size(planned: list[Panels]) -> int:
    """Even a loop that takes no turn must be able to slice a chunk."""
    size = margin_of(planned) + sum(int(batch_sizes(panels).sum()) for panels in planned)
    return max(size, *(int(np.prod(panels.shape)) for panels in planned))


def write_program(
    supernodes: Supernodes,
    planned: list[Panels],
    rows: np.ndarray,
    columns: np.ndarray,
    negatives: int,
) -> Program:
    """For a matrix with these entries in one triangle."""
    panels, stages, padded_size = _lay_out(planned)
    place, below = _number(supernodes, panels, padded_size)
    panel_of_row, position = row_numbers(below), ranges(0, np.diff(below.indptr))
    keys = np.append(panel_of_row * padded_size + below.indices, 2**62)

    def owner(place: np.ndarray) -> np.ndarray:
        return np.searchsorted(panels.pivot, place, side="right") - 1

    def row_address(panel: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Where the panel keeps this row. One above its diagonal block goes to the margin."""
        lanes, width, height, lane = (field[panel] for field in panels[3:7])
        offset = row - panels.pivot[panel]
        found = np.searchsorted(keys, panel * padded_size + row) - below.indptr[panel]
        in_chunk = lanes * width + (found // height * lanes + lane) * height + found % height
        line = np.where(offset < width, lane * width + offset, in_chunk)
        return np.where(offset < 0, 0, panels.address[panel] + line * width)

    # A run of a panel's rows that are the pivots of one other panel shares a list of targets.
    target = owner(below.indices)
    begins = (position == 0) | (target != np.roll(target, 1))
    source, run = panel_of_row[begins], np.cumsum(begins) - 1
    top = position[begins] // panels.height[source] * panels.height[source]
    lengths = panels.chunks[source] * panels.height[source] - top
    real = np.diff(below.indptr)[source] - top
    longest = int(np.max(panels.chunks * panels.height))
    starts = longest + starts_of(lengths)
    targets = np.zeros(longest + lengths.sum() + 1, np.int32)
    targets[ranges(starts, real)] = row_address(
        np.repeat(target[begins], real), below.indices[ranges(below.indptr[source] + top, real)]
    )
    tables = (below.indices, (starts - top)[run], below.indices - panels.pivot[target])
    for number, stage in enumerate(stages):
        mine = panels.stage[panel_of_row] == number
        panel, (chunk, line) = panel_of_row[mine], np.divmod(position[mine], stage.shape.height)
        for table, values in zip(stage[-3:], tables, strict=True):
            table[panels.first_chunk[panel] + chunk, panels.lane[panel], line] = values[mine]

    high, low = np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns])
    addresses = row_address(owner(low), high) + low - panels.pivot[owner(low)]
    place, addresses = place.astype(np.int32), addresses.astype(np.int32)
    pivots = addresses[high == low]
    return Program(
        stages,
        targets,
        place,
        padded_size,
        addresses,
        pivots,
        factor_size(planned),
        negatives,
        supernodes.node_width,
    )


def _lay_out(planned: list[Panels]) -> tuple[_Panels, list[Stage], int]:
    """The stages with blank tables, and the size of the padded vector."""
    parts, stages, pivot, address = [], [], margin_of(planned), margin_of(planned)
    for number, panels in enumerate(planned):
        (lanes, width, height), chunks = panels.shape, panels.chunks
        sizes, (batch, lane) = batch_sizes(panels), np.divmod(panels.slot, panels.shape.lanes)
        addresses, ends = address + starts_of(sizes), np.append(0, np.cumsum(chunks))
        fields = (panels.supernode, panels.first, number, lanes, width, height, lane)
        places = (pivot + width * panels.slot, addresses[batch], ends[batch], chunks[batch])
        parts.append(np.broadcast_arrays(*fields, *places))
        blank = np.zeros((3, max(ends[-1], 1), lanes, height), np.int32)
        blank[0] = blank[2] = np.arange(height)  # Writes to one spot would wait for each other.
        stages.append(
            Stage(panels.shape, pivot, addresses.astype(np.int32), ends.astype(np.int32), *blank)
        )
        pivot, address = pivot + len(chunks) * lanes * width, address + int(sizes.sum())
    return _Panels(*np.concatenate(parts, axis=1)), stages, pivot


def _number(supernodes: Supernodes, panels: _Panels, size: int) -> tuple[np.ndarray, Graph]:
    """The place of each variable, and the places of each panel's rows below its diagonal block."""
    widths, outer = np.bincount(supernodes.owner), supernodes.below
    first = starts_of(widths)[panels.supernode] + panels.first
    left = widths[panels.supernode] - panels.first
    own = np.minimum(left, panels.width)
    by_rank = np.empty(len(supernodes.owner), int)
    by_rank[ranges(first, own)] = ranges(panels.pivot, own)
    place, heights = by_rank[supernodes.rank], np.diff(outer.indptr)[panels.supernode]
    numbers = np.arange(len(own))
    rows = [
        by_rank[ranges(first + own, left - own)],
        place[outer.indices[ranges(outer.indptr[panels.supernode], heights)]],
    ]
    owners = np.concatenate([np.repeat(numbers, left - own), np.repeat(numbers, heights)])
    return place, graph_of(owners, np.concatenate(rows), (len(own), size))
