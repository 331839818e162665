"""Tracing the user's objective and derivatives, once each, into an `Objective`."""

import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.tree import Vector
from ..._models.objective import Autodiff, Conventions, Objective
from ..._operators.base import check_dense_size
from ..tracing.closures import convert_closure
from ..variables.layout import Layout


class UserFunctions(NamedTuple):
    fun: Callable[..., Any]
    grad: Callable[..., Any] | None
    hvp: Callable[..., Any] | None
    hessian: Callable[..., Any] | None
    has_aux: bool
    autodiff: Autodiff

    def check(self) -> None:
        for name in ("fun", "grad", "hvp", "hessian"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "fun"):
                raise TypeError(f"`{name}` must be a function, not {function!r}.")
        check_autodiff(self.autodiff)


def check_autodiff(mode: Any) -> None:
    if mode not in typing.get_args(Autodiff):
        raise ValueError(f"`autodiff` must be 'mixed', 'reverse' or 'forward', not {mode!r}.")


def split_aux(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if has_aux and not _is_pair(output):
        raise TypeError(
            f"With `has_aux=True`, `{name}` must return a pair whose second item is `aux`."
        )
    return (output[0], output[1]) if has_aux else (output, None)


def _is_pair(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def build_objective(
    user: UserFunctions, args: tuple[Any, ...], layout: Layout, x: Vector, scale: Vector | None
) -> Objective:
    fun, grad, hvp, hessian, has_aux, autodiff = user
    precisions = [layout.eps]

    def value_and_aux(x: Vector) -> tuple[Array, Any]:
        value, aux = _split_output(fun(layout.unpack(x), *args), has_aux)
        if jnp.issubdtype(value.dtype, jnp.floating):
            precisions.append(float(jnp.finfo(value.dtype).eps))
        return value.astype(layout.dtype), aux

    def packed_grad(x: Vector) -> Vector:
        assert grad is not None
        return layout.pack(grad(layout.unpack(x), *args), "The result of `grad`", conjugate=True)

    def packed_hvp(x: Vector, v: Vector) -> Vector:
        assert hvp is not None
        image = hvp(layout.unpack(x), layout.unpack_step(v), *args)
        return layout.pack(image, "The result of `hvp`", conjugate=True)

    def packed_hessian(x: Vector) -> Array:
        assert hessian is not None
        matrix = _as_matrix(hessian(layout.unpack(x), *args), layout)
        return layout.restrict(layout.restrict(matrix).T).T

    # Closure conversion turns `args` and all captured values into leaves that have derivatives.
    traced_fun = convert_closure(value_and_aux, x)
    return Objective(
        fun=traced_fun,
        grad=None if grad is None else convert_closure(packed_grad, x),
        hvp=None if hvp is None else convert_closure(packed_hvp, x, x),
        hessian=None if hessian is None else convert_closure(packed_hessian, x),
        own=conventions_for(scale, autodiff, precisions),
    )


def conventions_for(
    scale: Vector | None, autodiff: Autodiff, precisions: list[float]
) -> Conventions:
    # The tests of progress lose their meaning at an eps coarser than that of float32.
    return Conventions(scale, autodiff, min(max(precisions), float(jnp.finfo(jnp.float32).eps)))


def _split_output(output: Any, has_aux: bool) -> tuple[Array, Any]:
    value, aux = split_aux(output, has_aux, "fun")
    if not eqx.is_array_like(value):
        hint = " If it returns `(value, aux)`, pass `has_aux=True`." if _is_pair(value) else ""
        raise TypeError(f"`fun` must return a scalar, not a {type(value).__name__}.{hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"`fun` must return a scalar, but its result has shape {value.shape}. Sum it, or use "
            "`jax.vmap` over `minimize` for a batch of problems."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("`fun` must return a real number. Take `jnp.real` or `jnp.abs` of it.")
    return value.reshape(()), aux


def _as_matrix(hessian: Any, layout: Layout) -> Array:
    """A matrix on the flattened variables, from one or from the blocks that `jax.hessian` gives."""
    size, x = layout.size, layout.whole.example()
    check_dense_size(size)
    if layout.is_complex:
        raise ValueError("`hessian` needs real variables. For complex ones, give `hvp`.")
    blocks = [jnp.asarray(block, layout.dtype) for block in jax.tree.leaves(hessian)]
    if len(blocks) == 1 and blocks[0].shape == (size, size):
        return blocks[0]
    if [block.shape for block in blocks] != [a.shape + b.shape for a in x for b in x]:
        raise ValueError(
            f"`hessian` must return a {size} × {size} matrix, or blocks as `jax.hessian` does, but "
            f"its result has shapes {[block.shape for block in blocks]}."
        )
    supply = iter(blocks)
    return jnp.block([[next(supply).reshape(a.size, b.size) for b in x] for a in x])
