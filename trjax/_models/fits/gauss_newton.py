"""Models from the Jacobian of a residual."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._defaults import solvers
from ..._linalg import dense, tree
from ..._linalg.control import when
from ..._linalg.dense.batched import triangle
from ..._linalg.precision import ROUGH, TIGHT
from ..._linalg.sparse.normal import JacobianPattern, as_jacobian_pattern
from ..._linalg.sparse.pattern import AUTO, is_auto
from ..._linalg.tree import Vector
from ..._manifolds.chart import chart_in
from ..._operators.base import AbstractOperator, Dense
from ..._operators.factored import Factored
from ..._operators.sparse import Sparse
from ..._subproblem.base import AbstractSolver, check_solver
from ..._subproblem.gram.solver import Gram
from ..base import AbstractMethod, Model, Trial
from ..objective import AbstractObjective, AbstractWrapper, Point
from ..symmetry import idle_columns
from .sum_of_squares import Linearised, SumOfSquares

_PROBES = 8
_FADING = 0.25
"""In a large fit a few variables run off, as distant points do, and must not fill the region."""
_DENSE_FADING = 0.8
"""The restraint on a variable wears off, as it costs the Jacobian's factor some digits."""
_LEAST_EFFECT = 0.25
"""At first, a variable counts as having this part of the largest relative effect."""
_MOST_RESTRAINT = 50
"""A variable may be small only by chance, so its size can raise its norm by no more than this."""


class GaussNewtonView(AbstractWrapper):
    """A sum of squares whose second derivative leaves out the curvature of the residual."""

    inner: SumOfSquares  # pyright: ignore[reportIncompatibleVariableOverride]
    is_dense: bool = eqx.field(static=True)

    def evaluate(self, x: Vector) -> Point:
        """A dense Jacobian comes with the residual, and is cut down to its factor at once."""
        if not self.is_dense:
            return self.inner.evaluate(x)
        residual, transposed = self.inner.jacobian(x)
        value, force, weights = self.inner.weigh(residual)
        z = tree.flatten(force)
        grad = tree.unflatten(dense.matvec(transposed, z), x)
        if weights is not None:
            w = tree.flatten(weights)
            transposed, z = transposed * w[None, :], z / tree.nonzero(w)
        if len(z) <= len(transposed):
            return Point(x, value, grad, Factored(transposed.T, z))
        rows = triangle(transposed, z)
        return Point(x, value, grad, Factored(rows[:, :-1], rows[:, -1], True))

    def first_order(self, x: Vector) -> Point:
        return self.inner.evaluate(x)

    def linearise(self, x: Vector) -> Linearised:
        if self.autodiff == "forward":
            raise ValueError(
                'A matrix-free `GaussNewton` needs Jᵀv, so it can\'t use `autodiff="forward"`. '
                "Pass `method=trjax.GaussNewton(trjax.MoreSorensen())` to form the Jacobian."
            )
        return self.inner.linearise(x)

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        if self.is_dense:
            residual, transposed = self.inner.jacobian(x)
            if (weights := self.inner.weigh(residual).weights) is not None:
                transposed *= tree.flatten(weights)[None, :]
            return Dense(dense.matmul(transposed, transposed.T))
        product = self.linearise(x).normal()
        return Dense(product.as_matrix(x)) if as_matrix else product

    def rough_hessian(self, x: Vector) -> AbstractOperator:
        return (self.inner if self.inner.pattern else super()).rough_hessian(x)


class _Memory(NamedTuple):
    column_norms: Vector
    """The largest so far, as in Moré (1978), so that a fading column doesn't free its variable."""


class GaussNewton(AbstractMethod):
    """The Gauss-Newton model JᵀJ in a trust region: Moré's form of Levenberg–Marquardt (1978).

    It is the default of `least_squares`. Unless `scale` is given, the region is scaled by the norms
    of the Jacobian's columns, rounded to powers of two. Convergence is linear where the residual
    at the solution is large; `Newton()` is then faster.

    On a dense Jacobian it departs from Moré's scaling, under which a variable with little effect
    can leap to where it has none. Such a variable starts with a larger norm, and gets one after a
    failed step that moved it by more than its size. Old norms fade, and a singular Jacobian gets a
    rounder region. On a sparse Jacobian a watchdog lets full steps pass through a rise.

    Args:
        solver: The subproblem solver. By default, a Jacobian of up to 1,000 columns, with at most
            200 rows or columns and 2·10⁷ entries, is formed and factored by QR, and the step is
            exact. A larger one gets direct steps on JᵀJ if it is found to be sparse and its factor
            cheap. That of a network, with up to 4,096 rows and no bounds, gets exact steps from
            JJᵀ with geodesic acceleration. Any other is used only through Jv and Jᵀv, by
            `Steihaug()`. With constraints other than bounds, the default is that of `Newton`.
        sparsity: The Jacobian's pattern, on the flattened residual and variables, or "auto" to
            detect it, which reads concrete integer `args` too. Beyond 64 variables the steps are
            then direct. If the factor is too large they are matrix-free, or with `MoreSorensen()`
            the call raises.
    """

    solver: AbstractSolver | None = None
    pattern: JacobianPattern | str | None = None

    knows_curvature: ClassVar[bool] = True

    def __init__(self, solver: AbstractSolver | None = None, *, sparsity: Any = None) -> None:
        check_solver(solver)
        self.solver = solver
        self.pattern = AUTO if is_auto(sparsity) else as_jacobian_pattern(sparsity)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of release 0.1.0 has no pattern."""
        vars(self).update({"pattern": None, **state})

    def view(self, objective: AbstractObjective, x: Vector) -> GaussNewtonView:
        if not isinstance(objective, SumOfSquares):
            raise TypeError("`method=GaussNewton()` needs a residual. Call `trjax.least_squares`.")
        return GaussNewtonView(objective, self._solver(objective, x).needs_matrix)

    def choose_solver(self, objective: AbstractObjective, x: Vector) -> AbstractSolver:
        assert isinstance(objective, GaussNewtonView)
        return self._solver(objective.inner, x)

    def _solver(self, objective: SumOfSquares, x: Vector) -> AbstractSolver:
        return self.solver or solvers.for_gauss_newton(tree.size(x), objective.rows)

    def patience(self) -> int:
        return 8

    def init(self, objective: AbstractObjective, point: Point) -> _Memory:
        return _Memory(tree.zeros_like(point.x))

    def model(self, objective: AbstractObjective, point: Point, memory: _Memory) -> Model:
        assert isinstance(objective, GaussNewtonView)
        x, pattern, products = point.x, objective.inner.pattern, 0
        is_gram = isinstance(self.solver, Gram)
        if objective.is_dense:
            hessian = point.local.finite_part()
            norms = tree.unflatten(hessian.column_norms(), x)
        elif is_gram:
            hessian = objective.inner.dense_model(x).finite_part()
            norms = tree.unflatten(jnp.linalg.norm(hessian.matrix, axis=0), x)
        elif pattern is not None:
            hessian, products = objective.linearise(x).sparse(pattern, x), pattern.products
            hessian = dataclasses.replace(hessian, height=point.value)
            norms = jax.tree.map(jnp.sqrt, hessian.main_diagonal(x)[0])
        else:
            linearised = objective.linearise(x)
            hessian = linearised.normal().finite_part()
            is_new = tree.max_abs(memory.column_norms) == 0
            norms = when(is_new, lambda _: _estimate_norms(linearised, x), memory.column_norms)
        if (chart := chart_in(objective)) is not None:
            # A point's angles share a unit, so that the region doesn't depend on their basis.
            largest = chart.largest_in_angles(norms)
            if isinstance(hessian, Sparse):
                stiffness = tree.mask(idle_columns(chart, norms, objective.eps), largest)
                hessian = hessian.plus_diagonal(tree.multiply(stiffness, stiffness))
            norms = jax.tree.map(jnp.maximum, norms, largest)
        fading = _DENSE_FADING if objective.is_dense else 1 if pattern is None else _FADING
        if objective.is_dense:
            norms = _evened(norms, memory.column_norms, x)
        norms = jax.tree.map(
            lambda old, new: jnp.maximum(fading * old, new), memory.column_norms, norms
        )
        grad, counts = objective.rescale(point.grad), not (objective.is_dense or is_gram)
        if objective.scale is not None:
            return Model(hessian.scaled(objective.scale), grad, products, counts)
        shape = _levelled(norms) if is_gram else norms
        units = _units(_rounded(norms, point.local) if objective.is_dense else shape)
        return Model(hessian, grad, products, counts, units, _Memory(norms))

    def learn(self, memory: _Memory, trial: Trial) -> _Memory:
        """A variable that has moved by more than its size, in a step that failed, is reined in."""
        if trial.local is None:
            return memory

        def reined(norms: Array, x: Array, new_x: Array) -> Array:
            excess = jnp.where(trial.accepted | (x == 0), 1, jnp.abs(new_x / x - 1))
            return norms * jnp.fmin(jnp.fmax(excess, 1), _MOST_RESTRAINT)

        return _Memory(jax.tree.map(reined, memory.column_norms, trial.x, trial.new_x))


def _evened(norms: Vector, known: Vector, x: Vector) -> Vector:
    """Norms that let a variable move by a few times its size, when it first has an effect.

    By its true norm, one with little effect could leap to where it has none.
    """
    effect = _LEAST_EFFECT * tree.max_abs(tree.multiply(norms, x))

    def evened(norms: Array, known: Array, x: Array) -> Array:
        raised = jnp.clip(effect / jnp.abs(x), norms, _MOST_RESTRAINT * norms)
        return jnp.where((known == 0) & (x != 0), raised, norms)

    return jax.tree.map(evened, norms, known, x)


def _rounded(norms: Vector, model: Factored) -> Vector:
    """Where J is singular, only a round region keeps the step from drifting along a symmetry."""
    if not model.is_triangular:
        return norms
    pivots, largest = jnp.abs(jnp.diagonal(model.factor)), tree.max_abs(norms)
    is_singular = jnp.any(pivots < tree.eps(norms) ** TIGHT * model.column_norms())
    raised = jax.tree.map(lambda n: jnp.minimum(_MOST_RESTRAINT * n, largest), norms)
    return tree.where(is_singular, raised, norms)


def _levelled(norms: Vector) -> Vector:
    """A network trains far better in a round region, so only columns lost in JJᵀ are lifted."""
    level = tree.eps(norms) ** ROUGH * tree.max_abs(norms)
    return jax.tree.map(lambda n: jnp.minimum(n, level), norms)


def _units(norms: Vector) -> Vector:
    """Powers of two change no digit, so a step still lands exactly on a bound."""
    largest = tree.nonzero(tree.max_abs(norms))
    return jax.tree.map(
        lambda n: jnp.ldexp(jnp.ones_like(n), -jnp.frexp(jnp.where(n > 0, n, largest))[1]), norms
    )


def _estimate_norms(linearised: Linearised, like: Vector) -> Vector:
    norms = tree.add_probes(tree.zeros_like(like), linearised.pull, linearised.residual, _PROBES)
    largest = tree.nonzero(tree.max_abs(norms))
    # Where the columns are alike, the noise of the estimate would only harm the conditioning.
    is_even = tree.all_of(lambda n: (n > 0.01 * largest) | (n == 0), norms)
    return jax.tree.map(lambda n: jnp.where(is_even | ~jnp.isfinite(n), largest, n), norms)
