"""A general square system, by elimination with partial pivoting."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from .. import lapack, tree
from ..control import computed_once, lanes_last

_SMALL = 8
"""Up to this size, a batch is eliminated faster across its lanes than by LAPACK one by one."""
_FUSED = 3
"""From this many rows on, XLA must be kept from repeating one step of it in the next."""


def solve_square(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """A⁻¹b, and whether rounding leaves A regular once its rows and columns have one size."""
    if len(rhs) <= _SMALL:
        solution, least_pivot = _eliminate(matrix, rhs)
    else:
        rows = tree.nonzero(jnp.max(jnp.abs(matrix), axis=1))
        matrix = matrix / rows[:, None]
        columns = jnp.max(jnp.abs(matrix), axis=0)
        factors, pivots = lapack.lu_factor(matrix)
        solution = lapack.lu_solve(factors, pivots, rhs / rows)
        least_pivot = jnp.min(jnp.abs(jnp.diagonal(factors)) / columns)
    return solution, least_pivot > 4 * len(rhs) ** 0.5 * tree.eps(rhs)


def _peaks(rows: Array) -> Array:
    """XLA wouldn't run a reduction across the lanes."""
    return functools.reduce(jnp.maximum, jnp.abs(rows))


@lanes_last
def _eliminate(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    system = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    system = system / tree.nonzero(_peaks(matrix.swapaxes(0, 1)))[:, None]
    rows, least = [], jnp.ones_like(rhs[0])
    for column in _peaks(system[:, :-1]):
        step = functools.partial(_clear_column, system)
        pivot, row, system = computed_once(step) if len(system) > _FUSED else step()
        rows.append(row)
        least = jnp.minimum(least, pivot / column)
    solution: list[Array] = []
    for row in reversed(rows):
        solution.insert(0, row[-1] - sum(row[j] * x for j, x in enumerate(solution)))
    return jnp.stack(solution), least


def _clear_column(system: Array) -> tuple[Array, Array, Array]:
    """The pivot's size, the rest of its row divided by it, and the smaller system that is left."""

    def search() -> tuple[Array, Array]:
        largest, place = jnp.abs(system[0, 0]), jnp.zeros(system.shape[2:], jnp.int32)
        for i in range(1, len(system)):
            is_larger = jnp.abs(system[i, 0]) > largest
            largest = jnp.where(is_larger, jnp.abs(system[i, 0]), largest)
            place = jnp.where(is_larger, i, place)
        return largest, place

    largest, place = computed_once(search) if len(system) > _FUSED else search()
    row = system[0]
    for i in range(1, len(system)):
        row = jnp.where((place == i)[None], system[i], row)
    row = row[1:] / row[:1]
    index = lax.broadcasted_iota(jnp.int32, system[1:, :1].shape, 0) + 1
    rest = jnp.where(index == place[None, None], system[:1], system[1:])
    return largest, row, rest[:, 1:] - rest[:, :1] * row[None]
