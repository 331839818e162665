"""SciPy's three forms of constraint, as one `equality` and one `inequality`."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from ..._api.solution import Multipliers
from ..._inputs.mistakes.caller import warn
from ..._inputs.tracing.compiled import as_data, at_full_precision, evaluated
from ..._linalg import dense
from .arguments import Call, as_args, as_array
from .results import is_concrete

KINDS = ("equality", "inequality")


class Side(eqx.Module):
    """`sign` × (c(x) − `limit`), for the rows that are `kept`."""

    limit: Any
    sign: int
    kept: tuple[bool, ...] | None = eqx.field(static=True)

    @property
    def rows(self) -> Any:
        return slice(None) if self.kept is None else np.flatnonzero(self.kept)


class Constraint(eqx.Module):
    """lb ≤ c(x) ≤ ub. Called, it gives c(x)."""

    function: Callable[..., Array]
    args: tuple[Any, ...]
    sides: dict[str, list[Side]]
    """For each of `KINDS`. A lower side comes before an upper one."""

    def __call__(self, x: Array) -> Array:
        # Limits with several rows make as many of a scalar.
        limits = [side.limit for kind in KINDS for side in self.sides[kind]]
        values = self.function(x, *self.args)
        return jnp.broadcast_to(values, np.broadcast_shapes(*map(np.shape, [values, *limits])))

    @property
    def matrix(self) -> Any:
        """A, if it is linear."""
        if isinstance(self.function, _SparseProduct):
            return self.function.matrix
        return self.args[0] if self.function is _product else None


def as_constraints(given: Any) -> list[Constraint]:
    if isinstance(given, Mapping) or hasattr(given, "lb"):
        given = [given] if given else []
    return [_as_constraint(constraint) for constraint in (() if given is None else given)]


def as_functions(constraints: list[Constraint]) -> dict[str, Any]:
    kinds = [kind for kind in KINDS if any(constraint.sides[kind] for constraint in constraints)]
    return {kind: Partial(_margins, kind, constraints) for kind in kinds}


def _margins(kind: str, constraints: list[Constraint], x: Array, *_: Any) -> list[list[Array]]:
    """For each constraint, for each of its sides, what must be zero or at least zero."""

    def of(constraint: Constraint) -> list[Array]:
        sides = constraint.sides[kind]
        values = constraint(x) if sides else None
        return [(side.sign * (values - side.limit))[side.rows] for side in sides]

    return [of(constraint) for constraint in constraints]


@evaluated
@at_full_precision
def values_and_violation(constraints: list[Constraint], x: Array) -> tuple[list[Array], Array]:
    equal, unequal = (jax.tree.leaves(_margins(kind, constraints, x)) for kind in KINDS)
    misses = [jnp.zeros(1, x.real.dtype), *map(jnp.abs, equal), *map(jnp.negative, unequal)]
    return [constraint(x) for constraint in constraints], jnp.max(jnp.concatenate(misses))


def multipliers_of(multipliers: Multipliers | None, kind: str, index: int) -> list[Array]:
    """Those of one constraint's sides."""
    found = getattr(multipliers, kind, None)
    return [] if found is None else found[index]


@evaluated
def slsqp_multipliers(multipliers: Multipliers | None, count: int, x: Array) -> Array:
    """Equalities first. The inequalities of a constraint that has both kinds come last of all."""
    equal = [multipliers_of(multipliers, "equality", i) for i in range(count)]
    order = sorted(range(count), key=lambda i: bool(equal[i]))
    unequal = [multipliers_of(multipliers, "inequality", i) for i in order]
    return jnp.concatenate([x[:0].real, *(part for parts in equal + unequal for part in parts)])


def _as_constraint(given: Any) -> Constraint:
    function, args, lower, upper = (
        _from_dict(given) if isinstance(given, Mapping) else _from_object(given)
    )
    sides = _sides(lower, upper)
    held = np.asarray(getattr(given, "keep_feasible", False), bool)
    if any(np.any(held & np.array(side.kept or True)) for side in sides["inequality"]):
        raise ValueError(
            "`keep_feasible` can't be honoured for an inequality. Only `bounds` hold at every step."
        )
    return Constraint(function, args, sides)


def _sides(lower: Any, upper: Any) -> dict[str, list[Side]]:
    if not is_concrete((lower, upper)):
        return {"equality": [], "inequality": [Side(lower, 1, None), Side(upper, -1, None)]}
    if np.any(lower > upper):
        raise ValueError(f"A constraint must have lb ≤ ub, but has {lower} and {upper}.")

    def side(limit: Any, sign: int, is_wanted: Any) -> list[Side]:
        kept = np.isfinite(limit) & is_wanted
        flags = None if kept.all() else tuple(kept.ravel().tolist())
        return [Side(np.where(kept, limit, 0), sign, flags)] if kept.any() else []

    return {
        "equality": side(lower, 1, lower == upper),
        "inequality": side(lower, 1, lower != upper) + side(upper, -1, lower != upper),
    }


_TwoSided = tuple[Callable[..., Array], tuple[Any, ...], Any, Any]
"""c, its further arguments, and lb and ub."""


def _from_dict(given: Mapping[str, Any]) -> _TwoSided:
    found = {key: given[key] for key in ("type", "fun") if key in given}
    rule = f'A constraint\'s dict needs a "type" of "eq" or "ineq" and a "fun", but has {found}.'
    if "type" not in given:
        raise KeyError(rule)
    if not isinstance(given["type"], str):
        raise TypeError(rule)
    if given["type"].lower() not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(rule)
    if unknown := [key for key in given if key not in ("type", "fun", "jac", "args")]:
        warn(f"The keys {unknown} of a constraint's dict have no effect.")
    args = [np.asarray(a) if hasattr(a, "to_numpy") else a for a in given.get("args", ())]
    upper = np.asarray(0.0 if given["type"].lower() == "eq" else np.inf)
    return Call(given["fun"], is_flat=True), as_data(as_args(tuple(args))), np.zeros(()), upper


def _from_object(given: Any) -> _TwoSided:
    if not (hasattr(given, "A") or hasattr(given, "fun")):
        raise TypeError(
            "Each constraint must be a dict, a `LinearConstraint` or a `NonlinearConstraint`, not "
            f"{given!r}."
        )
    lower, upper = as_array(given.lb), as_array(given.ub)
    if hasattr(given, "fun"):
        return Call(given.fun, is_flat=True), as_args(()), lower, upper
    if scipy.sparse.issparse(given.A):
        return _SparseProduct(given.A), (), lower, upper
    return _product, (as_array(given.A),), lower, upper


def _product(x: Array, matrix: Array) -> Array:
    return dense.matvec(matrix.astype(x.dtype), x)


class _SparseProduct:
    """Its indices are constants, so that the solve can find their pattern."""

    def __init__(self, matrix: Any) -> None:
        self.matrix: Any = scipy.sparse.coo_array(matrix, copy=True)
        parts = (self.matrix.row, self.matrix.col, self.matrix.data.astype(float))
        self.key = (self.matrix.shape, *(part.tobytes() for part in parts))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SparseProduct) and self.key == other.key

    def __call__(self, x: Array) -> Array:
        terms = self.matrix.data.astype(x.dtype) * x[self.matrix.col]
        return jnp.zeros(self.matrix.shape[0], x.dtype).at[self.matrix.row].add(terms)
