"""Rules for arithmetic, with XLA's answers where NumPy's differ."""

import math
import operator
from typing import Any

import numpy as np
from jax import lax

from .rules import Function, Site, rule

_INVERSES = ("asin", "acos", "atan", "asinh")
_PAIRWISE = 128
"""NumPy adds a longer row in pairs, but a column in sequence, which loses digits."""


def _entrywise(kinds: str, functions: dict[str, Function], **traits: Any) -> None:
    for name, function in functions.items():
        rule(name, kinds, **traits)(lambda site, function=function: function)


def _named(module: Any, names: str) -> dict[str, Function]:
    return {name: getattr(module, name) for name in names.split()}


_entrywise("biufc", _named(operator, "eq ne"), overhead=0.3)
_entrywise("biuf", _named(operator, "lt le gt ge"), overhead=0.3)
_entrywise("biu", {"and": operator.and_, "or": operator.or_, "not": operator.inv}, overhead=0.3)
_entrywise("biu", {"xor": operator.xor, "shift_left": np.left_shift})
_entrywise("iufc", {"neg": operator.neg})
rule("conj", "c")(lambda site, input_dtype: np.conj)
_entrywise("iufc", _named(operator, "add sub mul") | {"add_any": operator.add}, rounds=True)
_entrywise("ifc", {"abs": operator.abs, "real": np.real, "imag": np.imag})
_entrywise("iuf", {"square": np.square}, rounds=True)
_entrywise("biuf", {"max": np.maximum, "min": np.minimum})
_entrywise("iuf", {"clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high)})
_entrywise("f", _named(np, "floor ceil") | {"is_finite": np.isfinite})
_entrywise("f", _named(np, "sqrt log log1p expm1 sin cos tan sinh cosh tanh"), pace=150)
_entrywise("f", {n: getattr(np, f"arc{n[1:]}") for n in _INVERSES}, pace=150)
_entrywise(
    "f", {"rsqrt": lambda x: 1 / np.sqrt(x), "one_minus_square": lambda x: (1 - x) * (1 + x)}
)
_entrywise("f", _named(np, "exp exp2 nextafter") | {"atan2": np.arctan2}, rounds=True, pace=150)
_entrywise("f", {"logistic": lambda x: 1 / (1 + np.exp(-x))}, rounds=True, pace=150)


@rule("complex", "f")
def _complex(site: Site) -> Function:
    return lambda *parts: np.stack(np.broadcast_arrays(*parts), -1).view(site.out.dtype)[..., 0]


@rule("sign", "iuf")
def _sign(site: Site) -> Function:
    return (lambda x: np.copysign(np.sign(x), x)) if site.out.dtype.kind == "f" else np.sign


@rule("div", "iuf", rounds=True)
def _divide(site: Site) -> Function:
    if site.out.dtype.kind == "f":
        return operator.truediv
    ones = ~site.out.dtype.type(0)
    return lambda a, b: np.where(b == 0, ones, (a - np.fmod(a, b)) // b)


@rule("rem", "iuf", rounds=True, pace=150)
def _remainder(site: Site) -> Function:
    return np.fmod if site.out.dtype.kind == "f" else lambda a, b: np.where(b, np.fmod(a, b), a)


@rule("pow", "iuf", rounds=True, pace=50)
def _power(site: Site) -> Function | None:
    # Unlike `np.power`, it doesn't take a square root for ½, which differs at −∞.
    dtype = site.out.dtype
    return (lambda x, y: np.float_power(x, y).astype(dtype)) if dtype.kind == "f" else None


@rule("integer_pow", "iuf", rounds=True)
def _integer_power(site: Site, y: int) -> Function:
    def power(x: Any) -> Any:
        result = x if y else np.ones_like(x)
        for bit in f"{abs(y):b}"[1:]:
            result = result * result * x if bit == "1" else result * result
        return result if y >= 0 else 1 / result

    return power


def _shift_right(letter: str) -> Function:
    def make(site: Site) -> Function:
        own, read = site.out.dtype, f"{letter}{site.out.dtype.itemsize}"
        return lambda x, places: (x.astype(read) >> places.astype(read)).astype(own)

    return make


rule("shift_right_logical", "iu", overhead=3)(_shift_right("u"))
rule("shift_right_arithmetic", "iu", overhead=3)(_shift_right("i"))


@rule("convert_element_type", "biuf", rounds=True)
def _convert(site: Site, new_dtype: Any, weak_type: bool) -> Function:
    if site.inputs[0].dtype == new_dtype:
        return lambda x: x
    if site.inputs[0].dtype.kind != "f" or new_dtype.kind not in "iu":
        return lambda x: x.astype(new_dtype)
    least, most = map(new_dtype.type, (np.iinfo(new_dtype).min, np.iinfo(new_dtype).max))

    def saturated(x: Any) -> Any:
        inside = np.where(x == x, x, 0).astype(new_dtype)
        return np.where(x <= float(least), least, np.where(x >= float(most), most, inside))

    return saturated


@rule("bitcast_convert_type", "iuf")
def _bitcast(site: Site, new_dtype: Any) -> Function | None:
    return (lambda x: x.view(new_dtype)) if site.inputs[0].shape == site.out.shape else None


def _reduction(function: Any) -> Function:
    def make(site: Site, axes: Any) -> Function:
        dtype, shape, first = site.out.dtype, site.inputs[0].shape, function.identity
        if first is None:
            ends = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
            ends = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else ends
            first = ends[function is np.minimum]
        first, length = np.array(first).astype(dtype), math.prod(shape[axis] for axis in axes)
        if function is not np.add or length <= _PAIRWISE:
            return lambda x: function.reduce(x, axes, dtype, None, False, first)
        order, rows = (*_others(shape, axes), *axes), (*site.out.shape, length)
        return lambda x: np.ascontiguousarray(x.transpose(order)).reshape(rows).sum(-1, dtype)

    return make


def _others(shape: Any, *axes: Any) -> list[int]:
    return [axis for axis in range(len(shape)) if not any(axis in group for group in axes)]


def _cumulative(function: Any) -> Function:
    def make(site: Site, axis: int, reverse: bool) -> Function:
        order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        # Here too a long sequence would lose more digits than XLA's tree does.
        wide = np.longdouble if site.out.dtype.kind == "f" else site.out.dtype
        return lambda x: function.accumulate(x[order], axis, wide)[order].astype(x.dtype)

    return make


for _name, _function in {"sum": np.add, "prod": np.multiply}.items():
    rule(f"reduce_{_name}", "iufc", rounds=True, overhead=2, pace=300)(_reduction(_function))
    rule(f"cum{_name}", "iuf", rounds=True, overhead=4, pace=100)(_cumulative(_function))
for _name, _function in {"max": np.maximum, "min": np.minimum}.items():
    rule(f"reduce_{_name}", "biuf", overhead=2, pace=300)(_reduction(_function))
    rule(f"cum{_name}", "iuf", overhead=4, pace=100)(_cumulative(_function))
rule("reduce_and", "biu", overhead=2)(_reduction(np.bitwise_and))
rule("reduce_or", "biu", overhead=2)(_reduction(np.bitwise_or))


def _place_of(method: str) -> Function:
    return lambda site, axes, index_dtype: lambda x: getattr(x, method)(*axes).astype(index_dtype)


rule("argmax", "biuf")(_place_of("argmax"))
rule("argmin", "biuf")(_place_of("argmin"))


@rule("dot_general", "iufc", rounds=True, overhead=4, pace=300)
def _dot(
    site: Site, dimension_numbers: Any, precision: Any = (), preferred_element_type: Any = None
) -> Function | None:
    dtype, shape = site.out.dtype, site.out.shape
    is_plain = all(isinstance(each, lax.Precision) for each in precision)
    if not is_plain or any(x.dtype != dtype for x in site.inputs):
        return None

    def as_matrices(side: int) -> tuple[list[int], list[int]]:
        own, (summed, batch) = site.inputs[side].shape, (d[side] for d in dimension_numbers)
        free = _others(own, summed, batch)
        groups = (batch, summed, free) if side else (batch, free, summed)
        return [axis for g in groups for axis in g], [math.prod(own[a] for a in g) for g in groups]

    (left, tall), (right, wide) = as_matrices(0), as_matrices(1)
    product = np.multiply if tall[2] == 1 else np.matmul
    return lambda x, y: product(
        x.transpose(left).reshape(tall), y.transpose(right).reshape(wide)
    ).reshape(shape)
