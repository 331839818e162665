"""The entry point for chosen blocks of a large fit's covariance."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from .._constraints.problem import Problem
from .._defaults.sparse import MAX_PAIRS
from .._implicit.linear import frozen, refuse_derivative
from .._inputs.functions.losses import as_losses
from .._inputs.functions.residuals import Fit, as_mask, build_fit, rows_in_use
from .._inputs.mistakes.checks import check_switches
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.options import Call, Options, Variables
from .._inputs.setup import set_up
from .._inputs.tracing.modes import in_working_mode
from .._inputs.variables.patterns import with_own_patterns
from .._linalg import dense, tree, varying
from .._linalg.sparse.normal import JacobianPattern
from .._linalg.sparse.pattern import AUTO, Entries, pattern_of, positions_in
from .._linalg.tree import Vector
from .._loop.watch import Watch
from .._models.fits.gauss_newton import GaussNewton, GaussNewtonView
from .._models.fits.sum_of_squares import SumOfSquares
from .._models.on_chart import on_chart
from .._operators.base import MAX_DENSE_SIZE
from .._plan.sparsity import THOROUGH, if_sparse, jacobian_graph
from .._sparsity.walk import find_pattern
from .._uncertainty.marginals import TOO_LARGE, marginals
from .records import entry, run


class _Wanted(NamedTuple):
    of: Callable[[Any], Any]
    absolute: bool
    tangent: bool


@explain_mistakes
def marginal(
    residual: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    of: Callable[[Any], Any],
    absolute: bool = True,
    tangent: bool = False,
    manifold: PyTree | None = None,
    loss: Any = None,
    loss_scale: ArrayLike = 1.0,
    mask: PyTree | None = None,
    bounds: Any = None,
    fixed: PyTree | None = None,
    sparsity: Any = None,
    has_aux: bool = False,
) -> Any:
    """Chosen blocks of the covariance (JᵀJ)⁻¹ of a fit, from a sparse factor.

    A block for every variable costs only a few factorisations. A variance that the data don't
    determine, or that rounding hides, is infinite. The arguments not listed here are those of
    `least_squares`. A `loss` weights J as it does the steps, and a variable on a bound counts as
    fixed. It batches, but has no derivative.

    Args:
        x: The solution.
        of: A function that picks the blocks from x, such as `lambda x: x["poses"][::10]`. It may
            return any pytree of real arrays, whose last axes are the blocks.
        absolute: Whether the residual is divided by known errors. If not, the variance of the data
            is estimated from it.
        tangent: Whether `of` gets each point of a manifold as its tangent coordinates, which is how
            GTSAM gives a pose's covariance.
        sparsity: The Jacobian's pattern from `find_sparsity`, if its indices are traced.

    Returns:
        The pytree of `of(x)`, with shape (..., k, k) in place of (..., k).
    """
    for name, function in (("residual", residual), ("of", of)):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, not {function!r}.")
    check_switches(absolute=absolute, tangent=tangent)
    fit = Fit(residual, as_losses(loss, loss_scale), has_aux, mask=as_mask(mask))
    method = GaussNewton(sparsity=AUTO if sparsity is None else sparsity)
    variables = Variables(x, bounds, None, manifold, fixed)
    call = Call(variables, args, Options(method, 0, None, None, Watch()))
    return run(functools.partial(_marginal, fit, _Wanted(of, absolute, tangent)), call)


@entry
def _marginal(fit: Fit, wanted: _Wanted, call: Call) -> Any:
    call = call.with_indices()
    setup = set_up(call, fit.residual, fit.has_aux)
    x, chart = setup.request.x, setup.request.chart
    objective = on_chart(build_fit(fit, call.args, setup.layout, setup.start, None), chart)
    refuse_derivative(
        (objective, setup.start),
        "`marginal` has no derivative. Pass its inputs through `jax.lax.stop_gradient`, or "
        "differentiate the `covariance` of `least_squares`.",
    )
    objective = in_working_mode(Problem(objective, None, None, None), x)[0].objective
    assert isinstance(objective, SumOfSquares)
    method = with_own_patterns(call.options.method, setup.tangent)
    objective = objective.in_unit(frozen(objective.fitting_unit(x, objective.unit)))
    entries, pattern = _normal(objective, x, method.pattern)
    free = setup.box and setup.box.is_free(x)
    if free is not None:
        is_free = tree.flatten(free)
        is_kept = is_free[pattern.rows] & is_free[pattern.columns]
        entries = jnp.where(is_kept, entries, pattern.rows == pattern.columns)

    def chosen(x: Vector) -> Any:
        if chart is None or wanted.tangent:
            found = wanted.of(setup.tangent.unpack(x))
        else:
            found = wanted.of(setup.layout.unpack(chart.point(x)))
        found = jax.tree.map(jnp.asarray, found)
        if not tree.size(found) or any(map(jnp.iscomplexobj, jax.tree.leaves(found))):
            raise TypeError("`of` must return real arrays, with at least one number.")
        return found

    def select(v: Vector) -> Any:
        # The pattern can be read only if the indices are made in the same trace.
        _, push = jax.linearize(chosen, x)
        return push(varying.like(x, v if free is None else tree.mask(free, v)))

    graph = find_pattern(select, x, THOROUGH)
    if graph is None:
        raise ValueError(TOO_LARGE)
    blocks = marginals((entries, pattern), select, graph.sorted_indices(), x)
    factor = objective.from_user(jnp.ones((), entries.dtype))
    if not wanted.absolute:
        rows = (
            objective.rows
            if fit.mask is None
            else rows_in_use(fit.mask, objective.function(x)[1][0])
        )
        spare = rows - (tree.size(x) if free is None else tree.total(free))
        factor = jnp.where(
            spare > 0, 2 * objective.value_of(objective.residual(x)) / spare, jnp.inf
        )
    return tree.scale(jnp.where(setup.request.valid, factor, jnp.nan).astype(entries.dtype), blocks)


def _normal(objective: SumOfSquares, x: Vector, pattern: Any) -> tuple[Array, Entries]:
    """JᵀJ, with none of the rows left out."""
    shape = objective.rows, tree.size(x)
    if not isinstance(pattern, JacobianPattern):
        may_be_sparse = objective.autodiff != "forward"
        graph = if_sparse(jacobian_graph(objective, x, THOROUGH)) if may_be_sparse else None
        pattern = None if graph is None else JacobianPattern.of(*positions_in(graph), shape)
    if pattern is None:
        if shape[1] > MAX_DENSE_SIZE:
            raise ValueError(
                "`marginal` has found no sparse pattern. If the indices are traced, pass as "
                "`sparsity` the pattern that `trjax.find_sparsity` finds outside `jit`."
            )
        full = pattern_of(*np.tril_indices(shape[1]), shape[1])
        matrix = GaussNewtonView(objective, True).second_derivative(x, as_matrix=True).as_matrix(x)
        return dense.take(matrix.ravel(), jnp.asarray(full.keys.astype(np.int32))), full
    pattern = pattern.checked(shape).with_all_rows()
    if pattern.pairs > MAX_PAIRS:
        raise ValueError(TOO_LARGE)
    return objective.linearise(x).sparse(pattern, x).entries, pattern.normal
