"""The walk through a jaxpr and its control flow."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from .._evaluator import opened
from .._linalg import loops
from .._linalg.sparse.graphs import Graph
from .constants import Constant, as_constant, evaluate, run_now
from .refs import is_ref, new_ref, through_refs, uses_refs
from .rules import RULES, Known, all_to_all
from .sets import EMPTY, Sets, TooDense
from .shards import through_shards
from .sparse_products import RESTATED

_CALLS = ("jit", "pjit", "checkpoint", "remat2", "eval_jaxpr", "call", "closed_call", "core_call")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_MEMORY = 6
"""A scan is followed exactly if its carry forgets within this many turns."""
_SURPRISES = (AttributeError, LookupError, NameError, RecursionError, TypeError, ValueError)
"""How a rule fails if a new JAX has changed its primitive, or if it needs a mesh's axes."""


class Effort(NamedTuple):
    """When to give up; see `Sets`."""

    longest: int
    budget: int


def find_pattern(linear: Callable[[Any], Any], like: Any, effort: Effort) -> Graph | None:
    """The entries of the function's matrix that may be nonzero. None if they are too many."""
    jaxpr, leaves = jax.make_jaxpr(linear)(like), jax.tree.leaves(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    sets = Sets(int(ends[-1]), sum(aval.size for aval in jaxpr.out_avals), *effort)
    parts = np.split(np.arange(1, ends[-1] + 1, dtype=np.int32), ends[:-1])
    inputs = [Known(x.shape, part.reshape(x.shape)) for x, part in zip(leaves, parts, strict=True)]
    try:
        results = walk(sets, jaxpr, inputs)
        return sets.as_graph(np.concatenate([x.all_sets.ravel() for x in results]))
    except TooDense:
        return None


def _shape(var: Any) -> tuple[int, ...]:
    return getattr(var.aval, "shape", ())


class _Frame:
    """What is known of the variables of one program."""

    def __init__(self, sets: Sets, closed: Any, inputs: Sequence[Known]) -> None:
        jaxpr, consts = opened(closed), getattr(closed, "consts", [])
        self.sets, self.known = sets, dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            constant = Known(_shape(var), None, as_constant(value))
            self.known[var] = new_ref(_shape(var)) if is_ref(var) else constant

    def read(self, var: Any) -> Known:
        is_literal = isinstance(var, Literal)
        return Known(_shape(var), None, as_constant(var.val)) if is_literal else self.known[var]

    def follow(self, equation: Any) -> None:
        given = [self.read(var) for var in equation.invars]
        try:
            results = _apply(self.sets, equation, given)
        except _SURPRISES:
            results = _unknown(self.sets, equation, given)
        self.write(equation, results)

    def write(self, equation: Any, results: Sequence[Known]) -> None:
        for var, result in zip(equation.outvars, results, strict=True):
            self.known[var] = new_ref(result.shape, result.all_sets) if is_ref(var) else result
            if result.sets is not None:
                self.sets.check(result.sets)


def walk(sets: Sets, closed: Any, inputs: Sequence[Known]) -> list[Known]:
    frame = _Frame(sets, closed, inputs)
    for equation in closed.eqns:
        frame.follow(equation)
    return [frame.read(var) for var in opened(closed).outvars]


def _depends(inputs: Sequence[Known]) -> bool:
    return any(x.sets is not None for x in inputs)


def _with_sets(var: Any, sets: Any) -> Known:
    return Known(_shape(var), np.broadcast_to(np.asarray(sets, np.int32), _shape(var)))


def _unknown(sets: Sets, equation: Any, inputs: Sequence[Known]) -> list[Known]:
    if not _depends(inputs):
        return [Known(_shape(var)) for var in equation.outvars]
    everything = all_to_all(sets, inputs)
    for var, x in zip(equation.invars, inputs, strict=True):
        if is_ref(var):
            x.all_sets[...] = everything
    return [_with_sets(var, everything) for var in equation.outvars]


def _apply(sets: Sets, equation: Any, inputs: list[Known]) -> list[Known]:
    name, params, outputs = equation.primitive.name, equation.params, equation.outvars
    if name in _CALLS or name in _CUSTOM_CALLS:
        (inner,) = [value for value in params.values() if hasattr(value, "eqns")]
        return walk(sets, inner, inputs)
    if name == "shard_map" and not uses_refs(equation):
        return through_shards(sets, equation, inputs, _Frame)
    if uses_refs(equation):
        found = through_refs(sets, equation, inputs)
        return _unknown(sets, equation, inputs) if found is None else found
    constants = [x.constant for x in inputs if x.constant is not None]
    if len(constants) == len(inputs) and not equation.effects and "callback" not in name:
        values = zip(outputs, evaluate(equation, constants), strict=True)
        return [Known(_shape(var), None, value) for var, value in values]
    if name in _CONTROL and (_depends(inputs) or any(map(_may_index, outputs))):
        return _CONTROL[name](sets, equation, inputs)
    if name in RESTATED and _depends(inputs):
        trace = jax.make_jaxpr(functools.partial(RESTATED[name], **params))
        restated = trace(*_examples(equation.invars))
        if [aval.shape for aval in restated.out_avals] == [_shape(var) for var in outputs]:
            return walk(sets, restated, inputs)
    if name == "custom_lin":
        raise NotImplementedError("JAX can't apply forward-mode autodiff (jvp) to a custom_vjp.")
    if name not in RULES or not _depends(inputs):
        return _unknown(sets, equation, inputs)
    found = RULES[name](sets, _shape(outputs[0]), *inputs, **params)
    found = found if equation.primitive.multiple_results else [found]
    return [_with_sets(var, part) for var, part in zip(outputs, found, strict=True)]


def _may_index(var: Any) -> bool:
    return not jnp.issubdtype(getattr(var.aval, "dtype", float), jnp.inexact)


def _examples(variables: Sequence[Any], *leading: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((*leading, *_shape(var)), var.aval.dtype) for var in variables]


def _either(sets: Sets, *options: Known) -> Known:
    parts = [x.sets for x in options if x.sets is not None]
    shape = options[0].shape
    return Known(shape, np.broadcast_to(sets.union(*parts), shape) if parts else None)


def _branch(sets: Sets, equation: Any, inputs: list[Known]) -> list[Known]:
    branches, chosen = equation.params["branches"], inputs[0].at_hand
    if chosen is not None:
        return walk(sets, branches[int(chosen)], inputs[1:])
    results = [walk(sets, branch, inputs[1:]) for branch in branches]
    return [_either(sets, *options) for options in zip(*results, strict=True)]


def _linear_solve(sets: Sets, equation: Any, inputs: list[Known]) -> list[Known]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = inputs[first : first + lengths.solve] + inputs[sum(lengths) :]
    return walk(sets, equation.params["jaxprs"].solve, given)


def _is_same(sets: Sets, old: Sequence[Known], new: Sequence[Known]) -> bool:
    """Sets only grow, so their lengths tell."""
    return all(
        a.sets is b.sets or np.array_equal(sets.lengths(a.all_sets), sets.lengths(b.all_sets))
        for a, b in zip(old, new, strict=True)
    )


def _saturate(
    sets: Sets, advance: Callable[[list[Known]], list[Known]], carry: list[Known]
) -> list[Known]:
    """What a carry may depend on after any number of turns."""
    for turn in range(_MEMORY + 2 * len(carry)):
        grown = [_either(sets, *pair) for pair in zip(carry, advance(carry), strict=True)]
        if _is_same(sets, carry, grown):
            return grown
        if turn >= _MEMORY:
            everything = all_to_all(sets, grown)
            grown = [
                x if x.sets is None else Known(x.shape, everything + 0 * x.sets) for x in grown
            ]
        carry = grown
    raise TooDense


def _while(sets: Sets, equation: Any, inputs: list[Known]) -> list[Known]:
    first, body = equation.params["cond_nconsts"], equation.params["body_jaxpr"]
    end = first + equation.params["body_nconsts"]
    carry = [Known(x.shape, x.sets) for x in inputs[end:]]
    return _saturate(sets, lambda carry: walk(sets, body, inputs[first:end] + carry), carry)


def _scan(sets: Sets, equation: Any, inputs: list[Known]) -> list[Known]:
    """All turns are walked at once, as a `vmap` of the body, until their carries agree."""
    body, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    inner = opened(body)
    # JAX's versions count the operands in different ways, but only the scanned ones lose an axis.
    end = sum(x.shape == _shape(var) for x, var in zip(inputs, inner.invars, strict=True))
    carried = sum(
        _shape(a) == _shape(b) for a, b in zip(equation.outvars, inner.outvars, strict=True)
    )
    first = end - carried
    fixed, start, scanned = inputs[:first], inputs[first:end], inputs[end:]
    values = _constant_carries(sets, equation, inputs, first, end)
    examples = _examples(inner.invars[:first]) + _examples(inner.invars[first:], length)
    axes = [None] * first + [0] * (len(inputs) - first)
    batched = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(body), axes, axis_size=length))(*examples)
    turns = slice(None, None, -1 if reverse else 1)

    def all_turns(carry: list[Known]) -> list[Known]:
        sets.spend(length * sum(math.prod(x.shape) for x in start if x.sets is not None))
        shapes = [(length, *x.shape) for x in start]
        given = [
            Known(shape, None if x.sets is None else np.broadcast_to(x.sets, shape), value)
            for shape, x, value in zip(shapes, carry, values, strict=True)
        ]
        return walk(sets, batched, fixed + given + scanned)

    def handed_on(first: Known, later: Known) -> Known:
        if first.sets is None and later.sets is None:
            return Known(later.shape)
        shifted = np.concatenate([first.all_sets[None], later.all_sets[turns][:-1]])
        return Known(later.shape, shifted[turns])

    def of_any_turn(x: Known) -> Known:
        return Known(x.shape[1:], None if x.sets is None else sets.reduce(x.sets, [0])[0, ...])

    results = [Known((length, *x.shape)) for x in start]
    carry = list(map(handed_on, start, results))
    for _ in range(_MEMORY + 1):
        results, earlier = all_turns(carry), carry
        carry = list(map(handed_on, start, results))
        if _is_same(sets, earlier, carry):
            break
    else:
        # For a running sum, which nothing else reads, this loses nothing.
        results = all_turns(
            _saturate(
                sets,
                lambda carry: list(map(of_any_turn, all_turns(carry)[:carried])),
                [Known(x.shape, x.sets) for x in start],
            )
        )
    last = [x.sets if x.sets is None else x.sets[turns][-1, ...] for x in results[:carried]]
    return [Known(x.shape, part) for x, part in zip(start, last, strict=True)] + results[carried:]


def _constant_carries(
    sets: Sets, equation: Any, inputs: list[Known], first: int, end: int
) -> list[Constant | None]:
    """The value in each turn of each carry that nothing traced can reach, such as a counter."""
    body, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    is_constant = [x.constant is not None and not equation.effects for x in inputs]
    shapes = [x.shape[k >= end :] for k, x in enumerate(inputs)]
    unread = Constant(lambda: EMPTY, is_cheap=False)
    while any(is_constant[first:end]):
        given = [
            Known(s, None, unread if c else None) for s, c in zip(shapes, is_constant, strict=True)
        ]
        results = zip(is_constant[first:end], walk(sets, body, given), strict=False)
        kept = [was and x.constant is not None for was, x in results]
        if kept == is_constant[first:end]:
            break
        is_constant[first:end] = kept

    def history(number: int) -> Any:
        def run(known: dict[int, Any]) -> Any:
            blanks = enumerate(_examples(equation.invars))
            args = [known[k] if k in known else jnp.zeros_like(x) for k, x in blanks]

            def turn(carry: list[Any], xs: list[Any]) -> tuple[list[Any], Any]:
                return jaxpr_as_fun(body)(*args[:first], *carry, *xs)[: end - first], carry[number]

            return loops.scan(turn, args[first:end], args[end:], length, reverse)[1]

        return run_now(run, {k: x.constant.value for k, x in enumerate(inputs) if x.constant})

    return [
        Constant(lambda k=k: history(k), is_cheap=False) if is_constant[first + k] else None
        for k in range(end - first)
    ]


_CONTROL = {"cond": _branch, "custom_linear_solve": _linear_solve, "scan": _scan, "while": _while}
