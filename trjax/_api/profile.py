"""The entry point for likelihood intervals."""

import collections
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from .._constraints.interior.method import InteriorPoint
from .._implicit.linear import refuse_derivative
from .._inputs.functions.constraints import UserConstraints
from .._inputs.functions.losses import as_losses
from .._inputs.functions.objective import UserFunctions
from .._inputs.functions.residuals import Fit, as_mask
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.options import Call, Options, Variables
from .._inputs.variables.prefixes import named_parts
from .._linalg import tree
from .._linalg.precision import NOISE, TIGHT
from .._loop.stored.charted import is_charted
from .._loop.watch import Watch
from .._models.objective import Autodiff
from .._plan.sparsity import THOROUGH
from .._results.reason import Reason, status_of
from .._results.status import first_status
from .._solve.request import Method
from .._sparsity.walk import find_pattern
from .._uncertainty.profile import Ends, Site, find_ends
from .._uncertainty.quantiles import quantile, quantile_table
from .._uncertainty.rays import Ending, Lowest
from .._uncertainty.spring_end import MOST_NOISE
from .intervals import Profile
from .quantities import Quantities, uncertainty_of, unflatten_like
from .records import entry, run
from .refits import Refits
from .solution import LeastSquaresSolution, Solution
from .uncertainty import Uncertainty

_ONE_SIGMA = math.erf(0.5**0.5)
_LOWER = 1e-3
"""A fall by less than this, in the log-likelihood, moves no end that is shown to three digits."""


class _Wanted(NamedTuple):
    of: Any
    quantiles: Any
    points: int
    contour: int


class _Fitted(NamedTuple):
    value: Array
    success: Array
    uncertainty: Uncertainty


@explain_mistakes
def profile(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    of: Callable[[Any], Any] | str | int | list[Any] | None = None,
    level: float = _ONE_SIGMA,
    points: int = 0,
    contour: int = 0,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    linear_equality: tuple[Any, Any] | None = None,
    manifold: PyTree | None = None,
    loss: Any = None,
    loss_scale: ArrayLike = 1.0,
    mask: PyTree | None = None,
    bounds: Any = None,
    fixed: PyTree | None = None,
    method: Method | InteriorPoint | None = None,
    max_steps: ArrayLike = 1000,
    scale: PyTree | None = None,
    has_aux: bool = False,
    autodiff: Autodiff = "mixed",
) -> Profile:
    """Likelihood intervals, as MINOS gives: where the best value for a quantity has risen enough.

    The threshold is χ²'s quantile, or F's for a fit that estimates the variance of its data. The
    search is local. It works under `jit` and `vmap`, and has no derivative. The arguments not
    listed here are those of the solve, and must be given again.

    Args:
        fun: The objective or the residual of the solve.
        solution: Its result, from a call with `covariance`.
        of: The quantities: a function of x that returns any pytree of real arrays, or one or more
            names or indices in x, which become the keys of a dict. By default, every variable.
        level: The confidence level. The default is that of one standard deviation, 0.6827.
        points: How many points of each profile to return on each side, as for a plot.
        contour: How many points to return round the joint region of two quantities, which has
            this level too.
        bounds: By default, those of the solve.
        fixed: By default, that of the solve.
        max_steps: The limit for each refit.
    """
    uncertainty = uncertainty_of(solution, "profile")
    for name, number in (("points", points), ("contour", contour)):
        if isinstance(number, bool) or not isinstance(number, numbers.Integral) or number < 0:
            raise ValueError(f"`{name}` must be a number of points, such as 30, not {number!r}.")
    user = UserFunctions(fun, None, None, None, has_aux, autodiff)
    user.check()
    losses = as_losses(loss, loss_scale)
    if isinstance(solution, LeastSquaresSolution):
        user = Fit(fun, losses, has_aux, autodiff, as_mask(mask))
    elif losses is not None or mask is not None:
        raise ValueError("`loss` and `mask` are for a solution of `least_squares`.")
    constraints = UserConstraints(equality, inequality, linear_equality)
    _require_again(solution, constraints, manifold)
    variables = Variables(solution.x, bounds, scale, manifold, fixed)
    call = Call(variables, args, Options(method, max_steps, None, None, Watch()), constraints)
    keys = of if isinstance(of, tuple | list) else [of]
    if not (of is None or callable(of)):  # A NumPy integer would be traced.
        of = [int(key) if isinstance(key, np.integer) else key for key in keys]
    wanted = _Wanted(of, quantile_table(level), int(points), int(contour))
    fitted = _Fitted(solution.value, solution.success, uncertainty)
    return run(functools.partial(_profile, user, wanted, fitted), call)


def _require_again(solution: Solution, constraints: UserConstraints, manifold: Any) -> None:
    had = {
        name: getattr(solution.multipliers, name, None) is not None for name in constraints._fields
    }
    given = constraints._asdict() | {"manifold": manifold}
    for name, was_given in (had | {"manifold": is_charted(solution.state)}).items():
        if was_given and given[name] is None:
            raise ValueError(f"The solve had `{name}`, so `profile` needs it too.")


def _select(of: Any, x: Any) -> Any:
    if of is None:
        return eqx.filter(x, eqx.is_inexact_array)
    if callable(of):
        return of(x)
    is_row = isinstance(x, tuple | list) or (eqx.is_array(x) and x.ndim > 0)
    parts = named_parts(x)
    names = parts or range(len(x) if is_row else 0)
    for key in of:
        if not isinstance(key, str | numbers.Integral) or key not in names:
            raise ValueError(
                f"`of` must be a function of x, or among {list(names)[:20]}, not {key!r}."
            )
    # Unlike a dict, it keeps the order for the axes of a contour.
    return collections.OrderedDict((key, (parts or x)[key]) for key in of)


@entry
def _profile(user: UserFunctions | Fit, wanted: _Wanted, fitted: _Fitted, call: Call) -> Profile:
    known, given = fitted.uncertainty, call.variables
    variables = given._replace(
        bounds=given.bounds or known.bounds, fixed=given.fixed or known.fixed
    )
    call = call._replace(variables=variables).with_indices()
    quantities = Quantities(functools.partial(_select, wanted.of), "of")
    refits = Refits.of(user, call, tree.nonzero(known.noise.size), quantities)
    refuse_derivative(
        (refits.objective, call, fitted),
        "`profile` has no derivative. Pass its inputs through `jax.lax.stop_gradient`, or "
        "differentiate `trjax.propagate`.",
    )
    estimate, start, eps = quantities.shaped(variables.x0), refits.start, refits.objective.eps
    if wanted.contour and tree.size(estimate) != 2:
        raise ValueError(f"A `contour` needs two quantities, but `of` gives {tree.size(estimate)}.")
    slopes = quantities.slopes(refits.setup.layout.whole)
    spread, noise = known.spread.through(slopes), 2 * eps * jnp.abs(refits.least)
    site = Site(refits.quantities_at(start), spread, refits.slopes_along(slopes), noise)
    rise, joint_rise = (quantile(row, known.noise.spare) for row in wanted.quantiles)
    size = refits.objective.to_user(jnp.ones_like(rise))
    mismatch = jnp.abs(refits.objective.to_user(refits.least) - fitted.value)
    is_other = mismatch > _LOWER * size + eps**TIGHT * jnp.abs(fitted.value)
    is_hidden = 2 * site.noise > MOST_NOISE * rise
    is_wanted = ~is_other & ~is_hidden & jnp.isfinite(refits.least)

    lowest, moving = Lowest(start, jnp.zeros_like(rise)), _moving(refits)
    shortcut = refits.shortcut(known.spread, spread)
    rays = site.interval_rays(moving, rise, wanted.points)
    ends, lowest = find_ends(rays, refits.pull, shortcut, start, lowest, is_wanted)
    ends = _among_constants(ends, moving, site.values, wanted.points)
    is_lost, contour = jnp.any(ends.kind[..., 0] == int(Ending.LOST)), None
    if wanted.contour:
        rays = site.contour_rays(joint_rise, wanted.contour)
        (kinds, contour, _), lowest = find_ends(rays, refits.pull, None, start, lowest, is_wanted)
        is_lost |= jnp.any(kinds == int(Ending.LOST))

    found_lower = lowest.rise < -(_LOWER + NOISE * site.noise)
    cause = first_status(
        (is_other, Reason.INVALID_INPUT),
        (found_lower, Reason.NO_EFFECT),
        (~fitted.success, Reason.RAN_OFF),
        (is_hidden, Reason.ILL_CONDITIONED),
        (is_lost, Reason.NO_PROGRESS),
        otherwise=int(Reason.NO_DESCENT),
    )
    lower, upper = (unflatten_like(ends.quantities[:, side, 0], estimate) for side in (0, 1))
    limits = [
        unflatten_like(ends.kind[:, side, 0] == int(Ending.LIMIT), estimate) for side in (0, 1)
    ]

    def curve(sides: Array, middle: Array) -> Any:
        whole = jnp.concatenate([sides[:, 0, :0:-1], middle[:, None], sides[:, 1, 1:]], axis=1)
        return unflatten_like(whole, estimate) if wanted.points else None

    return Profile(
        estimate=estimate,
        lower=lower,
        upper=upper,
        lower_at_limit=limits[0],
        upper_at_limit=limits[1],
        found_lower=found_lower,
        x=refits.unpack(lowest.x),
        value=refits.objective.to_user(refits.least + lowest.rise),
        status=status_of(cause),
        threshold=rise,
        grid=curve(ends.quantities, site.values),
        rise=curve(ends.rise, jnp.zeros_like(site.values)),
        contour=contour,
        _cause=cause,
    )


def _moving(refits: Refits) -> np.ndarray:
    """The quantities that depend on a variable which isn't fixed."""
    start, graph = refits.start, None
    if refits.setup.layout.substitutions:
        graph = find_pattern(
            lambda v: jax.jvp(refits.quantities_at, (start,), (v,))[1], start, THOROUGH
        )
    size = jax.eval_shape(refits.quantities_at, start).size
    return np.arange(size) if graph is None else np.flatnonzero(np.diff(graph.indptr))


def _among_constants(ends: Ends, moving: np.ndarray, values: Array, points: int) -> Ends:
    """With an axis for the quantities, one for the sides and one for the rays of a side."""

    def placed(found: Array, constant: ArrayLike) -> Array:
        whole = jnp.broadcast_to(jnp.asarray(constant, found.dtype), (len(values), 2, points + 1))
        return whole.at[moving].set(found.reshape(len(moving), 2, points + 1))

    return Ends(*map(placed, ends, (int(Ending.LIMIT), values[:, None, None], 0)))
