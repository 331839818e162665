"""The map between a user's pytree and the list of real arrays that the solvers see."""

import abc
import copy
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import tree


class AbstractSubstitution(abc.ABC):
    """The real arrays x, as an affine function Ey + c of the arrays y that a solver gets."""

    @abc.abstractmethod
    def step(self, parts: list[Array]) -> list[Array]:
        """Ey."""

    @abc.abstractmethod
    def copies(self, parts: list[Any]) -> list[Any]:
        """For each entry of y, that of the x which it stands for."""

    @abc.abstractmethod
    def labels(self, labels: list[Any]) -> list[Any]:
        """The same for each array."""

    def point(self, parts: list[Array]) -> list[Array]:
        return self.step(parts)

    def coordinates(self, parts: list[Array]) -> list[Array]:
        """The y of a point."""
        return self.copies(parts)

    def pull(self, parts: list[Array]) -> list[Array]:
        """Eᵀg."""
        return self.copies(parts)

    def slopes(self, parts: list[Array]) -> list[Array]:
        """From Eᵀg back to g."""
        return self.step(parts)


class Layout:
    """Which leaves are variables, and their dtypes.

    Floating and complex arrays are variables, and a complex one becomes two real ones. Integers
    are promoted, except in an Equinox module, where they are buffers. All else is left as it is.
    With `widen`, leaves of less than 32 bits unpack as float32. Substitutions may then take some of
    the variables away, or double them.
    """

    def __init__(
        self, example: Any, name: str, *, promote_with: tuple[Any, ...] = (), widen: bool = False
    ) -> None:
        self.name = name
        self.leaves, self.structure = jax.tree.flatten(example)
        self.variables = [i for i, flag in enumerate(variable_flags(example)) if flag]
        arrays = [self.leaves[i] for i in self.variables]
        if not sum(array.size for array in arrays):
            raise ValueError(f"`{name}` holds no variables. Give an array, or a pytree of them.")
        inexact = [a for a in (*arrays, *promote_with) if jnp.issubdtype(a.dtype, jnp.inexact)]
        common = jnp.result_type(*inexact, float)
        real = jnp.finfo(common).dtype
        self.dtypes = [common if promote_with else _own_dtype(array, real) for array in arrays]
        if widen:
            self.dtypes = [jnp.promote_types(dtype, jnp.float32) for dtype in self.dtypes]
        self.dtype: np.dtype = jnp.promote_types(real, jnp.float32)
        self.value_dtype: np.dtype = real
        self.eps = max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)
        self.is_complex = any(map(_is_complex, self.dtypes))
        self.substitutions: tuple[AbstractSubstitution, ...] = ()

    def then(self, *substitutions: AbstractSubstitution) -> "Layout":
        layout = copy.copy(self)
        layout.substitutions += substitutions
        return layout

    @property
    def whole(self) -> "Layout":
        """With no substitution."""
        layout = copy.copy(self)
        layout.substitutions = ()
        return layout

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the real arrays, before any substitution."""
        return self.whole.for_each_part(
            [np.shape(leaf) if eqx.is_array(leaf) else () for leaf in self.leaves]
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def sources(self) -> np.ndarray:
        """For each of the solver's variables, the place of its own among the user's."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = np.split(np.arange(self.size), ends[:-1])
        parts = [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return np.concatenate([part.ravel() for part in self._copies(parts)])

    def restrict(self, matrix: Array) -> Array:
        """AE, for a matrix A on the user's flattened variables."""

        def pull(row: Array) -> Array:
            return tree.flatten(self._pull(tree.unflatten(row, self.whole.example())))

        return jax.vmap(pull)(matrix) if self.substitutions else matrix

    def pack(self, value: Any, name: str | None = None, *, conjugate: bool = False) -> list[Array]:
        """The variables of a pytree like the example. JAX's gradients need `conjugate`."""
        parts = []
        for leaf, i, dtype in zip(
            self._pick(value, name), self.variables, self.dtypes, strict=True
        ):
            if jnp.shape(leaf) != self.leaves[i].shape:
                raise ValueError(
                    f"{name} must have the shapes of `{self.name}`, but has {jnp.shape(leaf)} in "
                    f"place of {self.leaves[i].shape}."
                )
            parts.append(jnp.real(leaf).astype(self.dtype))
            if _is_complex(dtype):
                imaginary = jnp.imag(leaf).astype(self.dtype)
                parts.append(-imaginary if conjugate else imaginary)
        if conjugate:
            return self._pull(parts)
        for substitution in self.substitutions:
            parts = substitution.coordinates(parts)
        return parts

    def pack_step(self, value: Any, name: str) -> list[Array]:
        """Unlike `pack`, it is linear."""
        return self._pull(self.whole.pack(value, name))

    def unpack(self, parts: list[Array], *, keep_rest: bool = True) -> Any:
        for substitution in reversed(self.substitutions):
            parts = substitution.point(parts)
        return self._as_tree(parts, False, keep_rest)

    def unpack_step(self, parts: list[Array]) -> Any:
        for substitution in reversed(self.substitutions):
            parts = substitution.step(parts)
        return self._as_tree(parts, False, True)

    def unpack_slopes(self, parts: list[Array], *, conjugate: bool = False) -> Any:
        """Also for other numbers that are 0 for a fixed variable."""
        for substitution in reversed(self.substitutions):
            parts = substitution.slopes(parts)
        return self._as_tree(parts, conjugate, False)

    def _as_tree(self, parts: list[Array], conjugate: bool, keep_rest: bool) -> Any:
        leaves: list[Any] = list(self.leaves) if keep_rest else [None] * len(self.leaves)
        supply = iter(parts)
        for i, dtype in zip(self.variables, self.dtypes, strict=True):
            leaf = next(supply)
            if _is_complex(dtype):
                imaginary = next(supply)
                leaf = lax.complex(leaf, -imaginary if conjugate else imaginary)
            leaves[i] = leaf.astype(dtype)
        return self.structure.unflatten(leaves)

    def example(self) -> list[Array]:
        return self.pack(self.structure.unflatten(self.leaves))

    def for_each_part(self, values: list[Any]) -> list[Any]:
        """From a value for each leaf to one for each real array."""
        pairs = zip(self.variables, self.dtypes, strict=True)
        values = [values[i] for i, dtype in pairs for _ in range(1 + _is_complex(dtype))]
        for substitution in self.substitutions:
            values = substitution.labels(values)
        return values

    def broadcast(self, prefix: Any, name: str) -> list[Array]:
        """One real number for each variable, from a scalar or a prefix of the example's tree."""
        example = self.structure.unflatten(self.leaves)
        if isinstance(prefix, list) and eqx.is_array(example):
            prefix = jnp.asarray(prefix)
        try:
            spread = jax.tree.map(
                lambda value, part: jax.tree.map(lambda _: value, part),
                prefix,
                example,
                is_leaf=lambda node: node is None,
            )
            values = self.structure.flatten_up_to(spread)
            parts = []
            for i, dtype in zip(self.variables, self.dtypes, strict=True):
                part = jnp.broadcast_to(jnp.asarray(values[i], self.dtype), self.leaves[i].shape)
                parts += [part, part] if _is_complex(dtype) else [part]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must be a scalar, or a pytree like `{self.name}` whose leaves broadcast "
                f"to its shapes. {error}"
            ) from error
        return self._copies(parts)

    def _copies(self, parts: list[Any]) -> list[Any]:
        for substitution in self.substitutions:
            parts = substitution.copies(parts)
        return parts

    def _pull(self, parts: list[Array]) -> list[Array]:
        for substitution in self.substitutions:
            parts = substitution.pull(parts)
        return parts

    def _pick(self, value: Any, name: str | None) -> list[Any]:
        try:
            leaves = self.structure.flatten_up_to(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must have the structure of `{self.name}`. {error}") from error
        return [jnp.asarray(leaves[i]) for i in self.variables]


def variable_flags(example: Any) -> list[bool]:
    flags = []
    for node in jax.tree.leaves(example, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if isinstance(node, eqx.Module):
            flags += map(eqx.is_inexact_array, jax.tree.leaves(node))
        else:
            flags.append(eqx.is_array(node) and jnp.issubdtype(node.dtype, jnp.number))
    return flags


def _own_dtype(array: Array, real: np.dtype) -> np.dtype:
    """Integers and Python numbers take their precision from the other leaves."""
    if jnp.issubdtype(array.dtype, jnp.inexact) and not jax.typeof(array).weak_type:
        return array.dtype
    return jnp.promote_types(real, jnp.complex64) if _is_complex(array.dtype) else real


def _is_complex(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)
