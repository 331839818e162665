"""The walk through the jaxpr of a backward pass, with the cotangents of all rows at once.

A network's residual at one point depends on no other point. Its Jacobian then takes one backward
pass over all points, where rows taken one by one would take a pass each. Each step of the walk is
exact, so a function that does mix its samples is refused, and never gets a wrong matrix.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from ..._evaluator import bind, opened
from ..._linalg import tree
from ..._linalg.tree import Vector
from ..movement import MOVES
from ..refs import uses_refs
from . import terms
from .axes import ENTRYWISE, axis_after
from .terms import NO_ROW, Entries, Slices, Stacked, Term

_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")
_CONTROL = ("scan", "while", "cond", "custom_linear_solve")
_MOVES = ("reshape", "squeeze", "transpose", "slice", "split", "unstack", "rev")
_WIDEST = 4
"""No array may be more than this many times as large as the Jacobian."""
_FEW = 4
"""An axis this short is more likely one of outputs than of samples, and cheap to write out."""


class _Mixed(Exception):
    """The samples don't stay apart, as far as the rules can tell."""


class _Sum(list[Term]):
    """A value that depends on the cotangent."""


def by_samples(pull: Callable[[Any], Vector], outputs: Any) -> Array | None:
    """The matrix J of `pull`, which is w ↦ Jᵀw, if its rows are samples that share variables."""
    jaxpr, leaves = jax.make_jaxpr(pull)(outputs), jax.tree.leaves(outputs)
    size, starts = tree.size(outputs), np.cumsum([0, *(leaf.size for leaf in leaves)])
    seeds = [
        _Sum([Entries(jnp.ones_like(leaf), start + np.arange(leaf.size).reshape(leaf.shape))])
        for leaf, start in zip(leaves, starts, strict=False)
    ]
    widths = [math.prod(aval.shape) for aval in jaxpr.out_avals]
    try:
        results = _walk(jaxpr, seeds, _WIDEST * size * sum(widths))
    except _Mixed:
        return None
    found = [term for result in results if isinstance(result, _Sum) for term in result]
    if not any(isinstance(term, Stacked) and term.rows.size > 1 for term in found):
        return None
    return _assemble(results, widths, size, jaxpr.out_avals[0].dtype)


def _walk(closed: Any, inputs: Sequence[Any], limit: int) -> list[Any]:
    jaxpr, consts = opened(closed), getattr(closed, "consts", [])
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(var) for var in equation.invars], limit)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _listed(equation: Any, results: Any) -> list[Any]:
    return list(results) if equation.primitive.multiple_results else [results]


def _apply(equation: Any, inputs: list[Any], limit: int) -> list[Any]:
    """The primitive is linear, so it acts on the terms of each set of rows apart."""
    if not any(isinstance(x, _Sum) for x in inputs):
        return bind(equation, inputs)
    if equation.primitive.name in _CALLS:
        (inner,) = [value for value in equation.params.values() if hasattr(value, "eqns")]
        return _walk(inner, inputs, limit)
    if equation.params.get("branches_platforms") == (("mosaic",), None):
        # `jnp.diagonal` has a second form, for Pallas kernels alone.
        return _walk(equation.params["branches"][-1], inputs[1:], limit)
    if uses_refs(equation):
        raise _Mixed  # A write has no result that could carry its terms.
    groups: dict[Any, dict[int, Term]] = {}
    for place, x in enumerate(inputs):
        parts = [_fitted(equation, t) for t in x if t.rows.size] if isinstance(x, _Sum) else []
        for term in _merged(parts):
            groups.setdefault(_kind(term), {})[place] = term
    results = [_Sum() for _ in equation.outvars]
    for group in groups.values():
        for result, term in zip(results, _apply_to_group(equation, inputs, group), strict=True):
            if term.value.size > limit:
                raise _Mixed
            result.append(term)
    return results


def _label(rows: np.ndarray) -> tuple[Any, ...]:
    return rows.shape, rows.tobytes()


def _kind(term: Term) -> tuple[Any, ...]:
    return type(term), _label(term.rows), *term[2:]


def _merged(parts: Sequence[Term]) -> list[Term]:
    alike: dict[Any, Term] = {}
    for term in parts:
        key = _kind(term)
        alike[key] = term._replace(value=alike[key].value + term.value) if key in alike else term
    return list(alike.values())


def _fitted(equation: Any, term: Term) -> Term:
    """The term, in a form that the primitive can take."""
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if isinstance(term, Entries):
        if name in _MOVES or (name in ENTRYWISE and term.rows.shape == shape):
            return term
        term = terms.as_slices(term) if term.rows.size > 1 else terms.as_stacked(term)
    if isinstance(term, Slices) and term.rows.shape[1] <= _FEW:
        return terms.as_stacked(term)
    return term


def _apply_to_group(equation: Any, inputs: list[Any], group: dict[int, Term]) -> list[Term]:
    (place, first), values = next(iter(group.items())), [term.value for term in group.values()]

    def operands(given: Sequence[Array]) -> list[Any]:
        own = dict(zip(group, given, strict=True))
        return [
            own.get(i, jnp.zeros(var.aval.shape, var.aval.dtype)) if isinstance(x, _Sum) else x
            for i, (x, var) in enumerate(zip(inputs, equation.invars, strict=True))
        ]

    if isinstance(first, Slices) and terms.sums_over(equation, place, first.axis):
        spread = jax.vmap(lambda v: terms.without_sum(equation, operands([v]), place, first.axis))
        return [Stacked(spread(first.value), first.rows)]
    forms = _forms(equation, place, first)
    results = terms.mapped(lambda *given: bind(equation, operands(given)), first)(*values)
    return [form._replace(value=value) for form, value in zip(forms, results, strict=True)]


def _forms(equation: Any, place: int, term: Term) -> list[Term]:
    """The rows and the axis of each result."""
    name, params, number = equation.primitive.name, equation.params, len(equation.outvars)
    if isinstance(term, Entries) and name in _MOVES:
        moved = _listed(equation, MOVES[name](term.rows, **params))
        return [term._replace(rows=np.asarray(rows)) for rows in moved]
    if name in _CONTROL:
        raise _Mixed  # The cost of a loop doesn't show in its results.
    if not isinstance(term, Slices):
        return [term] * number
    axis = axis_after(equation, place, term.axis)
    if axis is not None:
        return [term._replace(axis=axis)] * number
    if name == "pad" and min(widths := params["padding_config"][term.axis]) == widths[2] == 0:
        # The residual has used only some of the samples.
        return [term._replace(rows=np.pad(term.rows, ((0, 0), widths[:2]), constant_values=NO_ROW))]
    raise _Mixed


def _assemble(results: list[Any], widths: list[int], size: int, dtype: Any) -> Array:
    """Each set of rows has a block for every leaf that it depends on."""
    sets: dict[Any, tuple[np.ndarray, dict[int, Array]]] = {}
    for leaf, result in enumerate(results):
        parts = [terms.as_stacked(term) for term in result] if isinstance(result, _Sum) else []
        for value, rows, *_ in _merged(parts):
            blocks = sets.setdefault(_label(rows), (rows.ravel(), {}))[1]
            blocks[leaf] = value.reshape(rows.size, widths[leaf])
    bands = [
        jnp.hstack([blocks.get(i, jnp.zeros((len(rows), n), dtype)) for i, n in enumerate(widths)])
        for rows, blocks in sets.values()
    ]
    rows = [rows for rows, _ in sets.values()]
    order = sorted(range(len(rows)), key=lambda i: rows[i][0])
    matrix, rows = jnp.vstack([bands[i] for i in order]), np.concatenate([rows[i] for i in order])
    if np.array_equal(rows, np.arange(size)):
        return matrix
    return jax.ops.segment_sum(matrix, rows, size)  # It drops `NO_ROW`.
