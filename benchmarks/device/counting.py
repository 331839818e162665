"""Run the branches that CUDA would get on a CPU, and count what a GPU would do one after another.

The program is the jaxpr that JAX lowers for CUDA. Each loop and branch is run as it is, with
counters added to what it carries, so the counts are those of these inputs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

_TURN, _KERNEL, _SCATTER, _STEP = np.eye(4, dtype=np.int32)
_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_UNFUSED = (
    "reduce",
    "arg",
    "cum",
    "dot_general",
    "conv_",
    "scatter",
    "sort",
    "optimization_barrier",
)
_LIBRARY = {"cholesky", "triangular_solve", "eigh", "svd", "qr", "geqrf", "lu", "tridiagonal"}


class Counts(NamedTuple):
    turns: int
    """Of all loops, with one for each branch and for each lane that a library takes alone."""
    kernels: int
    """Operations that end a fusion, and one more for each turn."""
    scatter_adds: int
    """Those that may add to one place twice, in an order that varies."""
    steps: int


def count(function: Callable[..., Any], *inputs: Any) -> tuple[Any, Counts]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    results, counts = jax.jit(lambda *leaves: _run(closed, leaves))(*jax.tree.leaves(inputs))
    return jax.tree.structure(shapes).unflatten(results), Counts(*map(int, counts))


def _run(closed: Any, inputs: Sequence[Any]) -> tuple[list[Any], Any]:
    jaxpr = closed.jaxpr if hasattr(closed, "jaxpr") else closed
    known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    equations, needed = _live(jaxpr)
    is_step = any("trjax_step" in str(equation.source_info.name_stack) for equation in equations)
    fixed, varying = _STEP * is_step, []
    for equation in equations:
        results, counts = _apply(equation, [read(var) for var in equation.invars], needed)
        known |= zip(equation.outvars, results, strict=True)
        if isinstance(counts, np.ndarray):
            fixed = fixed + counts
        else:
            varying.append(counts)
    return [read(var) for var in jaxpr.outvars], sum(varying, fixed)


def _live(jaxpr: Any) -> tuple[list[Any], set[Any]]:
    """The equations and the variables that the results depend on."""
    needed, kept = {var for var in jaxpr.outvars if not isinstance(var, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(var for var in equation.invars if not isinstance(var, Literal))
            kept.append(equation)
    return kept[::-1], needed


def _apply(equation: Any, inputs: list[Any], needed: set[Any]) -> tuple[Sequence[Any], Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        (inner,) = [value for value in params.values() if hasattr(value, "eqns")]
        return _run(inner, inputs)
    if name == "custom_linear_solve":
        matvec, vecmat, solve, _ = lengths = params["const_lengths"]
        own = inputs[matvec + vecmat :][:solve] + inputs[sum(lengths) :]
        return _run(params["jaxprs"].solve, own)
    if name == "trjax_deferred":
        return _run(jax.make_jaxpr(params["function"])(*inputs), inputs)
    if name in _CONTROL:
        return _CONTROL[name](params, inputs)
    results = equation.primitive.bind(*inputs, **params)
    results = results if equation.primitive.multiple_results else [results]
    return results, _cost(equation, inputs, needed)


def _cost(equation: Any, inputs: list[Any], needed: set[Any]) -> np.ndarray:
    name, params = equation.primitive.name, equation.params
    if "kernel" in params:  # trjax wraps LAPACK in some versions of jaxlib.
        routine = params["kernel"]
        for _ in range(params["lanes"].depth):
            routine = jax.vmap(routine)
        costs = []
        jax.eval_shape(lambda: costs.append(_run(jax.make_jaxpr(routine)(*inputs), inputs)[1]))
        return costs[0]
    if name in _LIBRARY:
        *batch, rows, columns = np.shape(inputs[0])
        forms_q = name == "qr" and equation.outvars[0] in needed
        is_alone = forms_q or _is_lane_by_lane(name, math.prod(batch), rows, columns)
        alone = is_alone * (math.prod(batch) - 1)
        return _KERNEL + alone * (_TURN + _KERNEL)
    is_racing = name == "scatter-add" and not params["unique_indices"]
    return _KERNEL * name.startswith(_UNFUSED) + _SCATTER * is_racing


def _is_lane_by_lane(name: str, lanes: int, rows: int, columns: int) -> bool:
    """As in jaxlib's calls of cuSOLVER and cuBLAS."""
    if name in ("qr", "geqrf", "lu"):
        return max(rows, columns) // lanes > 128
    return name == "tridiagonal" or (name == "svd" and max(rows, columns) > 32)


def _cond(params: Any, inputs: list[Any]) -> tuple[Sequence[Any], Any]:
    branches, (index, *operands) = params["branches"], inputs
    if platforms := params.get("branches_platforms"):
        own = [k for k, names in enumerate(platforms) if names and "cuda" in names]
        return _run(branches[own[0] if own else platforms.index(None)], operands)
    runs = [lambda branch=branch: _run(branch, operands) for branch in branches]
    results, counts = lax.switch(index, runs)
    return results, counts + _TURN + _KERNEL


def _while(params: Any, inputs: list[Any]) -> tuple[Sequence[Any], Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def is_due(carry: list[Any]) -> tuple[Any, Any]:
        (flags,), counts = _run(params["cond_jaxpr"], inputs[:first] + carry)
        return flags, counts + _TURN + _KERNEL

    def turn(state: Any) -> Any:
        carry, flags, total = state
        moved, counts = _run(params["body_jaxpr"], inputs[first:second] + carry)
        # Under `vmap` a lane that has ended keeps its values.
        moved = [
            jnp.where(jnp.expand_dims(flags, range(jnp.ndim(flags), jnp.ndim(old))), new, old)
            if jnp.ndim(flags)
            else new
            for new, old in zip(moved, carry, strict=True)
        ]
        flags, more = is_due(moved)
        return moved, flags, total + counts + more

    carry = inputs[second:]
    carry, _, counts = lax.while_loop(lambda s: jnp.any(s[1]), turn, (carry, *is_due(carry)))
    return carry, counts


def _scan(params: Any, inputs: list[Any]) -> tuple[Sequence[Any], Any]:
    body = params["jaxpr"]
    # The parameters that say which operand is which vary with JAX's version.
    shapes = jax.eval_shape(lambda: lax.scan_p.bind(*inputs, **params))
    whole, carried = (
        sum(np.ndim(outer) == inner.ndim for outer, inner in zip(*side, strict=True))
        for side in ((inputs, body.in_avals), (shapes, body.out_avals))
    )
    first = whole - carried

    def turn(state: Any, row: list[Any]) -> Any:
        results, counts = _run(params["jaxpr"], inputs[:first] + state[0] + row)
        return (results[:carried], state[1] + counts + _TURN + _KERNEL), results[carried:]

    start, rows = (inputs[first : first + carried], 0 * _TURN), inputs[first + carried :]
    (carry, counts), stacked = lax.scan(turn, start, rows, params["length"], params["reverse"])
    return carry + stacked, counts


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
