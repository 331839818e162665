"""The arguments that every solve shares, as records, and their checks."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._constraints.interior.method import InteriorPoint
from .._constraints.multipliers.methods import AbstractMultiplierMethod
from .._loop.host.bar import progress_bar_type
from .._loop.host.listener import Callback, Listener
from .._loop.stored.state import State
from .._loop.watch import Watch
from .._manifolds.positive import Simplex
from .._solve.request import Method
from .functions.constraints import UserConstraints
from .mistakes.caller import warn
from .mistakes.checks import check_switches, require
from .mistakes.habits import method_hint
from .mistakes.idle_options import check_constrained_method, check_method, check_multiplier_method
from .tracing.compiled import as_arguments, as_data
from .tracing.debugging import Alarms
from .tracing.indices import hide_indices, show_indices, wants_detection
from .variables.bounds import as_sides
from .variables.fixed import as_masks
from .variables.l1 import as_weights
from .variables.manifolds import as_kinds, check_bounds, check_start
from .variables.prefixes import completed

MOST_STEPS = 2**30
"""A higher limit is cut to this, which an int32 can count to."""


class Variables(NamedTuple):
    x0: Any
    bounds: Any
    scale: Any
    manifold: Any = None
    fixed: Any = None
    """Once checked, these two have an entry for each leaf."""
    l1: Any = None

    def checked(self, *, is_start: bool = True) -> "Variables":
        if isinstance(self.scale, str):
            raise TypeError(
                f"`scale` takes numbers, not {self.scale!r}. To scale a fit by its Jacobian, as "
                'SciPy\'s `x_scale="jac"` does, leave `scale` out.'
            )
        require(self.scale, lambda v: (v > 0) & (v < np.inf), "scale", "positive and finite")
        x0, scale = as_data((self.x0, completed(self.scale, self.x0, 1.0)))
        sides = None if self.bounds is None else as_sides(self.bounds, self.x0)
        if kinds := as_kinds(self.manifold, x0):
            for side in sides or ():
                check_bounds(kinds, x0, side.limits)
            if is_start:
                check_start(kinds, x0)
            if self.l1 is not None:
                raise ValueError("`l1` needs bounds at 0, so it can't be used with `manifold`.")
        masks = as_masks(self.fixed, x0, kinds)
        return Variables(x0, sides, scale, kinds, masks, as_weights(self.l1, self.x0))


class Options(NamedTuple):
    """How to solve."""

    method: Method | InteriorPoint | None
    max_steps: Any
    radius: Any
    state: State | None
    watch: Watch
    gtol: Any = None
    line_search: bool = False
    ftol: Any = None

    def checked(self) -> "Options":
        if not isinstance(self.method, Method | InteriorPoint | None):
            raise TypeError(
                f"`method` must be a method object, not {self.method!r}. {method_hint(self.method)}"
            )
        require(self.gtol, lambda v: v >= 0, "gtol", "at least 0")
        require(self.ftol, lambda v: (v >= 0) & (v < 1), "ftol", "at least 0 and below 1")
        require(self.radius, lambda v: v > 0, "radius", "positive")
        check_switches(line_search=self.line_search)
        if self.line_search and isinstance(self.method, InteriorPoint):
            raise ValueError("`InteriorPoint` has a search of its own. Leave out `line_search`.")
        gtol, max_steps, radius = as_data((self.gtol, _as_step_limit(self.max_steps), self.radius))
        return self._replace(gtol=gtol, max_steps=max_steps, radius=radius, ftol=as_data(self.ftol))


class Call(NamedTuple):
    """All of a call but its main function."""

    variables: Variables
    args: Any
    options: Options
    constraints: UserConstraints = UserConstraints()
    alarms: Alarms = Alarms()

    def checked(self, hvp: Any = None, hessian: Any = None) -> "Call":
        """As data for a compiled call, once the arguments that are concrete have passed."""
        options, constraints = self.options.checked(), self.constraints.checked()
        if options.line_search and self.variables.bounds is not None:
            raise ValueError(
                "`line_search` would leave the box, so it can't be used with `bounds`."
            )
        if isinstance(options.method, Method):
            self._warn_of_idle_options(options.method, hvp, hessian)
        args = as_data(as_arguments(self.args))
        args = hide_indices(args) if wants_detection(options.method) else args
        variables = self.variables.checked(is_start=options.state is None)
        if options.line_search and any(isinstance(k, Simplex) for k in variables.manifold or ()):
            raise ValueError("`line_search` would leave a `Simplex`, so it can't be used on one.")
        has_pins = any(map(eqx.is_array, variables.fixed or ()))
        if options.line_search and (has_pins or variables.l1 is not None):
            raise ValueError(
                "`l1` and a traced `fixed` work by bounds, which `line_search` ignores."
            )
        return Call(variables, args, options, constraints, Alarms.now())

    @property
    def is_constrained(self) -> bool:
        """Whether it takes a method for constraints."""
        is_asked = isinstance(self.options.method, InteriorPoint | AbstractMultiplierMethod)
        return is_asked or any(kind is not None for kind in self.constraints)

    def with_indices(self) -> "Call":
        """Inside the compiled call."""
        detects = wants_detection(self.options.method)
        return self._replace(args=show_indices(self.args)) if detects else self

    def _warn_of_idle_options(self, method: Method, hvp: Any, hessian: Any) -> None:
        has_functions, linear = (
            self.constraints.functions != (None, None),
            self.constraints.linear_equality,
        )
        is_constrained = has_functions or linear is not None
        if isinstance(method, AbstractMultiplierMethod):
            is_constrained = True
            check_multiplier_method(method, has_functions, self.variables.bounds, linear)
            method = method.method or method.default_method(has_functions)
        check_method(method, hvp, hessian)
        if is_constrained:
            check_constrained_method(method)


def _as_step_limit(max_steps: Any) -> Any:
    if max_steps is None or isinstance(max_steps, bool):
        raise TypeError(
            f"`max_steps` must be a number, not {max_steps}. For no limit, pass `math.inf`."
        )
    require(max_steps, lambda v: v >= 0, "max_steps", "at least 0")
    if isinstance(max_steps, float | np.floating) and max_steps != np.floor(max_steps):
        warn(f"`max_steps={max_steps}` is rounded down to {int(max_steps)}. Pass a whole number.")
    return min(max_steps, MOST_STEPS) if isinstance(max_steps, int) else max_steps


def as_watch(
    history: bool | int, iterates: bool, progress: bool, callback: Any, max_seconds: Any
) -> Watch:
    if not isinstance(history, int) or history < 0:
        raise TypeError(f"`history` must be a bool or a Python int ≥ 0, not {history!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of a `trjax.Snapshot`, not {callback!r}.")
    require(max_seconds, lambda v: v >= 0, "max_seconds", "at least 0")
    check_switches(iterates=iterates, progress=progress)
    if progress:
        progress_bar_type()
    steps = 1000 if history is True or (iterates and not history) else history
    listens = progress or callback is not None or max_seconds is not None
    callback = None if callback is None else Callback(callback)
    listener = Listener(callback, as_data(max_seconds)) if listens else None
    return Watch(steps and steps + 1, bool(iterates), bool(progress), listener)
