"""A checked call, put in the solver's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._constraints.box import Box
from .._implicit.linear import frozen
from .._linalg import tree, varying
from .._linalg.tree import Vector
from .._loop.trust_region import Limits
from .._manifolds.chart import with_centre
from .._results.status import Status
from .._solve.request import Request, Result
from .functions.objective import split_aux
from .mistakes.checks import as_scalar
from .options import MOST_STEPS, Call
from .variables.bounds import as_box
from .variables.fixed import KnownMask, Selection, pinned
from .variables.l1 import Split
from .variables.layout import Layout
from .variables.manifolds import Atlas


class Setup(NamedTuple):
    """A call in the solver's terms."""

    layout: Layout
    request: Request
    scale: Vector | None
    box: Box | None
    atlas: Atlas | None
    """With manifolds. All else but the layout is then in the coordinates of `request.chart`."""
    split: Split | None = None
    """With `l1`. It is the layout's last substitution."""

    @property
    def tangent(self) -> Layout:
        """The layout of a step."""
        return self.layout if self.atlas is None else self.atlas.tangent

    @property
    def start(self) -> Vector:
        """As the user's functions take it."""
        return self.request.given or self.request.x

    def point(self, x: Vector, result: Result) -> Vector:
        """From the coordinates in the result's chart."""
        if (chart := self.request.chart) is None:
            return x
        is_invalid = result.status == int(Status.INVALID_INPUT)
        # This is 0, and brings along the NaN that is the derivative of a failed solve.
        link = jnp.nan_to_num(tree.total(tree.subtract(x, frozen(x))))
        given = jax.tree.map(lambda part: part + link, frozen(self.start))
        return tree.where(is_invalid, given, with_centre(chart, result.centre).point(x))


def set_up(call: Call, fun: Callable[..., Any], has_aux: bool, *, is_root: bool = False) -> Setup:
    (x0, bounds, scale, kinds, masks, l1), options = call.variables, call.options
    layout, split = Layout(x0, "x0"), None
    if any(isinstance(mask, KnownMask) for mask in masks or ()):
        layout = layout.then(Selection.of(masks, layout))
        if not layout.example():
            raise ValueError("`fixed` holds every variable, so there is nothing to solve for.")
    if layout.eps > jnp.finfo(jnp.float32).eps:
        raise TypeError(
            "`x0` needs float32 or float64 for a test of optimality to mean anything. Cast it, or "
            "train narrower parameters with `trjax.optax.trust_region`."
        )
    gtol, ftol, radius, box = options.gtol, options.ftol, options.radius, None
    max_steps = as_scalar(jnp.minimum(options.max_steps, MOST_STEPS), jnp.int32, "max_steps")
    valid = options.max_steps >= 0
    if gtol is not None:
        gtol = as_scalar(gtol, layout.dtype, "gtol")
        valid &= gtol >= 0
    if ftol is not None:
        ftol = as_scalar(ftol, layout.dtype, "ftol")
        valid &= (ftol >= 0) & (ftol < 1)
    if radius is not None:
        radius = as_scalar(radius, layout.dtype, "radius")
        valid &= radius > 0
        radius = jnp.minimum(radius, jnp.finfo(layout.dtype).max ** 0.5)
    if bounds is not None:
        box, is_box = as_box(bounds, layout)
        valid &= is_box
    if masks is not None:
        box = pinned(box, masks, layout, layout.example())
    if l1 is not None:
        split, has_weights = Split.of(l1, layout, box)
        layout, box, valid = layout.then(split), split.box(), valid & has_weights
    atlas = Atlas.of(kinds, layout) if kinds else None
    if scale is not None:
        scale = frozen((atlas.tangent if atlas else layout).broadcast(scale, "scale"))
        valid &= tree.all_of(lambda s: (s > 0) & (s < jnp.inf), scale)
    watch = options.watch
    if watch.listener is not None and watch.listener.max_seconds is not None:
        valid &= as_scalar(watch.listener.max_seconds, layout.dtype, "max_seconds") >= 0
    x = layout.pack(x0)
    if varying.is_manual():
        # Each shard has its own solution, unless the functions sum over the shards.
        given = (layout.unpack(x), *call.args)
        results = [split_aux(fun(*given), has_aux, "fun")[0]]
        results += [function(*given) for function in call.constraints.functions if function]
        x = varying.like((results, call._replace(args=None)), x)
    request = Request(
        x, options.state, radius, Limits(gtol, max_steps, ftol), options.line_search, watch, valid
    )
    if atlas is None:
        return Setup(layout, request, scale, box, None, split)
    chart, coordinates, state, is_near = atlas.start(x, options.state)
    is_kept = (is_root or call.is_constrained) and not options.line_search
    box, is_box = atlas.box(box, chart, coordinates, is_kept=is_kept)
    request = request._replace(
        x=coordinates,
        state=state,
        watch=watch._replace(chart=frozen(chart)),
        valid=valid & is_near & is_box,
        chart=chart,
        given=x,
    )
    return Setup(layout, request, scale, box, atlas)
