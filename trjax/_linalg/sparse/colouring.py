"""Columns that share no row get one colour, and so one product (Curtis, Powell and Reid, 1974)."""

import numpy as np

from .graphs import Graph, as_lists, group_rows, ranges


def colour_columns(graph: Graph) -> np.ndarray:
    """Greedily, in the better of two orders. Equal columns and equal rows are handled as one."""
    columns = Graph(graph[group_rows(graph)[1]].T)
    blocks, firsts = group_rows(columns)
    columns, widths = columns[firsts], np.bincount(blocks)
    # Columns with no entry can all share a colour.
    counts = np.where(np.diff(columns.indptr) > 0, widths, 1)
    orders = [np.arange(len(widths)), np.argsort(-np.diff(columns.indptr), kind="stable")]
    colours = min((_greedy(columns, counts, order) for order in orders), key=np.max)
    places = np.repeat(np.cumsum(counts) - counts, widths)
    places += np.minimum(ranges(0, widths), np.repeat(counts - 1, widths))
    return colours[places][np.argsort(np.argsort(blocks, kind="stable"))]


def _greedy(columns: Graph, widths: np.ndarray, order: np.ndarray) -> np.ndarray:
    starts, rows = as_lists(columns)
    used_in_row = [0] * (max(rows, default=0) + 1)
    ends = np.append(0, np.cumsum(widths)).tolist()
    colours = [0] * ends[-1]
    for block in order.tolist():
        own, taken, chosen = rows[starts[block] : starts[block + 1]], 0, 0
        for row in own:
            taken |= used_in_row[row]
        for column in range(ends[block], ends[block + 1]):
            lowest_free_bit = ~taken & (taken + 1)
            colours[column] = lowest_free_bit.bit_length() - 1
            taken, chosen = taken | lowest_free_bit, chosen | lowest_free_bit
        for row in own:
            used_in_row[row] |= chosen
    return np.array(colours, np.int32)
