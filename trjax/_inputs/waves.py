"""Making XLA compute each sine and cosine of a user's function once.

XLA takes them for cheap, and repeats them in every kernel that reads them. On a CPU each is a call
of the C library, and in a derivative those calls can take most of the time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.programs import with_equations


def _unrepeated(wave: Array) -> Array:
    """The same digits. XLA repeats no division, and its library reductions absorb no `where`."""
    wave = wave / (1 + 0 * wave)
    return jnp.where(jnp.isnan(wave), jnp.nan, wave)


@jax.custom_jvp
def _sin(x: Array) -> Array:
    return _unrepeated(lax.sin(x))


@jax.custom_jvp
def _cos(x: Array) -> Array:
    return _unrepeated(lax.cos(x))


_sin.defjvps(lambda tangent, _, x: tangent * _cos(x))
_cos.defjvps(lambda tangent, _, x: -(tangent * _sin(x)))
_WAVES: dict[Any, Callable[[Array], Array]] = {lax.sin_p: _sin, lax.cos_p: _cos}


def with_shared_waves(program: Any) -> Any:
    """The jaxpr itself, if it has none."""
    return with_equations(program, [_shared(equation) for equation in program.eqns])


def _shared(equation: Any) -> Any:
    if equation.primitive.name in ("jit", "scan"):
        inner = equation.params["jaxpr"]
        shared = with_shared_waves(inner)
        params = {**equation.params, "jaxpr": shared}
        return equation if shared is inner else equation.replace(params=params)
    if equation.primitive not in _WAVES or equation.params.get("accuracy") is not None:
        return equation
    kind = equation.invars[0].aval
    if not jnp.issubdtype(kind.dtype, jnp.floating):
        return equation
    call = _call(_WAVES[equation.primitive], kind)
    return equation.replace(primitive=call.primitive, params=call.params)


@functools.lru_cache(maxsize=256)
def _call(wave: Callable[[Array], Array], kind: Any) -> Any:
    (equation,) = jax.make_jaxpr(wave)(kind).eqns
    return equation
