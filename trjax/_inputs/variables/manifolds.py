"""The option `manifold`: its checks, and the first chart."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ..._constraints.box import Box
from ..._implicit.linear import frozen
from ..._linalg import tree
from ..._linalg.tree import Vector
from ..._loop.stored.charted import unwrap
from ..._loop.stored.state import BLANK_VERSION, State, check_state
from ..._manifolds.base import AbstractManifold, Retraction
from ..._manifolds.chart import REACH, Chart, Patch, with_centre
from ..tracing.closures import convert_closure
from ..tracing.compiled import Traced, evaluated
from .fixed import Selection
from .layout import Layout
from .prefixes import for_each_leaf

Kinds = list[AbstractManifold | None]

_NEAR = 0.1
"""A start further off than this is more likely a mistake than a rounded point."""


def as_kinds(manifold: Any, x0: Any) -> Kinds | None:
    """The manifold of each leaf of `x0`, or None if there is none at all."""
    if manifold is None:
        return None
    try:
        given = for_each_leaf(manifold, x0, lambda node: isinstance(node, AbstractManifold))
    except ValueError as error:
        raise ValueError(f"`manifold` must be a prefix of `x0`'s tree. {error}") from error
    kinds = [
        _as_kind(kind, name, leaf) for kind, (name, leaf) in zip(given, _named(x0), strict=True)
    ]
    return kinds if any(kinds) else None


def _named(x0: Any) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(x0)
    return [(f"`x0{jax.tree_util.keystr(path)}`", _plain(leaf)) for path, leaf in leaves]


def _plain(leaf: Any) -> Any:
    return np.asarray(leaf.value) if isinstance(leaf, Traced) else leaf


def _as_kind(kind: Any, name: str, leaf: Any) -> AbstractManifold | None:
    if isinstance(kind, type) and issubclass(kind, AbstractManifold) and kind is not Retraction:
        kind = kind()
    if not isinstance(kind, AbstractManifold | None):
        raise TypeError(
            f"`manifold` must hold objects from `trjax.manifolds`, or None, not {kind!r}. Wrap "
            "your own function in `trjax.manifolds.Retraction`."
        )
    if kind is None or not eqx.is_array(leaf):
        return None
    if jnp.iscomplexobj(leaf):
        raise TypeError(f"{name} is complex, and manifolds are real. Stack its two parts.")
    try:
        kind.point_shape(leaf.shape)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {leaf.shape}, and `{type(kind).__name__}` needs {error}."
        ) from None
    return kind


def check_bounds(kinds: Kinds, x0: Any, limits: Any) -> None:
    try:
        sides = for_each_leaf(limits, x0, lambda node: False)
    except ValueError:
        return  # Shapes and types get their own message, from `as_box`.
    for kind, (name, _), side in zip(kinds, _named(x0), map(_plain, sides), strict=True):
        if kind and not isinstance(side, Tracer | None) and np.any(np.isfinite(np.asarray(side))):
            raise ValueError(
                f"{name} is on a manifold, so it can't have `bounds`. Give them for the other "
                "leaves alone, or limit this one with `inequality`."
            )


def check_start(kinds: Kinds, x0: Any) -> None:
    for kind, (name, leaf) in zip(kinds, _named(x0), strict=True):
        if kind is None or isinstance(leaf, Tracer):
            continue
        with jax.ensure_compile_time_eval():
            is_far = _far_points(kind, leaf)
        if isinstance(is_far, Tracer) or not np.any(is_far := np.asarray(is_far)):
            continue
        index = ", ".join(map(str, np.argwhere(is_far)[0]))
        raise ValueError(
            f"{name[:-1]}{f'[{index}]' if index else ''}` is far from its manifold, "
            f"`{type(kind).__name__}`. Start on it: only small errors are projected away."
        )


def _over_points(
    kind: AbstractManifold, leaf: Array, function: Callable[..., Array]
) -> Callable[..., Array]:
    for _ in range(leaf.ndim - len(kind.point_shape(leaf.shape))):
        function = jax.vmap(function)
    return function


def _is_far(kind: AbstractManifold, leaf: Array) -> Array:
    """A point that isn't finite has its own status."""

    def is_far(point: Array) -> Array:
        return ~(kind.distance(point) <= _NEAR) & jnp.all(jnp.isfinite(point))

    return _over_points(kind, leaf, is_far)(leaf.astype(jnp.result_type(leaf, float)))


_far_points = evaluated(_is_far)


@dataclasses.dataclass(frozen=True)
class Atlas:
    """The manifold of each of a layout's real arrays."""

    layout: Layout
    kinds: Kinds
    tangent: Layout
    """For a tree like `x0`, in which each point has given way to its coordinates."""

    @staticmethod
    def of(kinds: Kinds, layout: Layout) -> "Atlas":
        whole = layout.whole
        parts = [
            part if kind is None else jnp.zeros(Atlas._tangent_shape(kind, part), part.dtype)
            for kind, part in zip(whole.for_each_part(kinds), whole.example(), strict=True)
        ]
        tangent = Layout(whole.unpack(parts), layout.name)
        for selection in layout.substitutions:
            assert isinstance(selection, Selection)
            tangent = tangent.then(Selection(selection.masks, parts))
        return Atlas(layout, layout.for_each_part(kinds), tangent)

    @staticmethod
    def _tangent_shape(kind: AbstractManifold, part: Array) -> tuple[int, ...]:
        point = kind.point_shape(part.shape)
        return *part.shape[: part.ndim - len(point)], kind.dimension(point)

    def start(
        self, given: Vector, state: State | None
    ) -> tuple[Chart, Vector, State | None, Array]:
        """The chart, the start and the state in it, and whether that start is near enough."""
        if state is None:
            chart, x, is_near = self._chart_near(frozen(given))
            return chart, x, None, is_near
        centre, inner = unwrap(frozen(state), given)
        is_blank = state.version == BLANK_VERSION
        point = frozen(tree.where(is_blank, given, state.x))
        chart, x, is_near = self._chart_near(point)
        check_state(inner.x, x)
        old, _ = Chart.at(frozen(chart.patches), centre)
        # Unless its point has been moved, a state goes on in the chart that it had.
        is_kept = ~is_blank & tree.all_of(_is_same, old.point(inner.x), point)
        centre, x = tree.where(is_kept, (old.centre, inner.x), (chart.centre, x))
        return with_centre(chart, centre), x, dataclasses.replace(inner, x=x), is_near

    def _chart_near(self, point: Vector) -> tuple[Chart, Vector, Array]:
        patches, centre, is_near = [], [], jnp.ones((), bool)
        for kind, part in zip(self.kinds, point, strict=True):
            patches.append(kind and self._patch(kind, part))
            centre.append(part if kind is None else _over_points(kind, part, kind.project)(part))
            is_near &= kind is None or ~jnp.any(_is_far(kind, part))
        chart, x = Chart.at(patches, centre)
        # A solution depends on a retraction's parameters, but not on where its chart lies.
        return with_centre(chart, frozen(chart.centre)), frozen(x), is_near

    def _patch(self, kind: AbstractManifold, part: Array) -> Patch:
        coordinates = tree.zeros_like(
            jax.ShapeDtypeStruct(self._tangent_shape(kind, part), part.dtype)
        )

        def onward(point: Array, start: Array) -> Array:
            ways = _over_points(kind, part, kind.onward)(point, start)
            return jnp.moveaxis(ways, coordinates.ndim - 1, 0)

        def placing(function: Callable[..., Array]) -> Callable[..., Array]:
            return convert_closure(
                _over_points(kind, part, function), part, coordinates, coordinates
            )

        return Patch(
            placing(kind.point_at),
            placing(kind.point_near),
            convert_closure(_over_points(kind, part, kind.origin), part),
            convert_closure(onward, part, part) if kind.is_open else None,
            tuple(kind.is_angle(kind.point_shape(part.shape)).tolist()),
        )

    def box(
        self, given: Box | None, chart: Chart, x: Vector, *, is_kept: bool
    ) -> tuple[Box | None, Array]:
        """The bounds on the coordinates, and whether those given leave the manifolds alone.

        A chart that `is_kept` for many steps must not be left far behind.
        """
        is_valid, lower, upper = jnp.ones((), bool), [], []
        has_sides = given is not None
        for number, (kind, patch, own) in enumerate(zip(self.kinds, chart.patches, x, strict=True)):
            far = jnp.full_like(own, jnp.inf)
            low, high = (given.lower[number], given.upper[number]) if given else (-far, far)
            if kind is not None and patch is not None:
                is_valid &= jnp.all(jnp.isinf(low) & jnp.isinf(high))
                is_closed = np.array(patch.is_angle) | (kind.least > -np.inf)
                is_limited = np.broadcast_to(is_closed & is_kept, own.shape)
                # No origin in a closed set lies outside [0, 1].
                low = jnp.maximum(jnp.where(is_limited, -REACH, -far), kind.least)
                high = jnp.where(is_limited, 1 + REACH, far)
                has_sides |= bool(is_limited.any()) or kind.least > -np.inf
            lower.append(low)
            upper.append(high)
        return Box(lower, upper) if has_sides else None, is_valid

    def spread(self, values: Vector) -> Vector:
        """From coordinates to points: each entry of a point gets the largest of its values."""

        def over(kind: AbstractManifold | None, own: Array, part: Array) -> Array:
            if kind is None:
                return own
            largest = jnp.max(own, axis=-1)
            return jnp.broadcast_to(
                jnp.expand_dims(largest, range(largest.ndim, part.ndim)), part.shape
            )

        return list(map(over, self.kinds, values, self.layout.example()))

    def without_manifolds(self, values: Vector) -> Vector:
        """With zeros, shaped like the points, in place of their values."""
        parts = zip(self.kinds, values, self.layout.example(), strict=True)
        return [own if kind is None else jnp.zeros_like(part) for kind, own, part in parts]


def _is_same(a: Array, b: Array) -> Array:
    return jnp.abs(a - b) <= 16 * tree.eps(a) * jnp.max(jnp.abs(b), initial=0)
