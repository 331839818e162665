"""Histories, progress bars, printed results, raising, and the words that mistakes get."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from tests.problems import rosenbrock
from trjax import Status, extend, minimize

X0 = np.array([-1.2, 1.0])


@pytest.mark.quick
def test_history_under_vmap():
    sol = jax.vmap(lambda x0: minimize(rosenbrock, x0, history=60, iterates=True))(
        np.stack([X0, X0**0])
    )
    assert list(sol.history.length) == [sol.stats.steps[0] + 1, 1]
    length = int(sol.history.length[0])
    history = jax.tree.map(
        lambda column: column[0, :length] if column.ndim > 1 else None, sol.history
    )
    moves = np.linalg.norm(np.diff(history.x, axis=0), axis=1)
    assert_allclose(history.value, jax.vmap(rosenbrock)(history.x), atol=1e-14)
    assert_array_equal(history.x[-1], sol.x[0])
    assert (moves <= history.radius[1:] * (1 + 1e-12)).all() and not moves[
        ~history.accepted[1:]
    ].any()
    assert_array_equal(history.accepted[1:], history.ratio[1:] > 1e-4)
    assert history.subproblem_iters.sum() == sol.stats.subproblem_iters[0]
    assert np.isnan(sol.history.value[0, length:]).all()


def test_a_short_history_keeps_the_first_steps_of_a_constrained_fit():
    sol = trjax.least_squares(lambda x: x - 3, X0, equality=lambda x: x @ x - 1, history=4)
    assert sol.stats.steps > 4 and sol.history.length == 5 and sol.history.x is None
    assert np.isfinite(sol.history.value).all()


@pytest.mark.filterwarnings("ignore:IProgress not found")
def test_progress(capfd):
    sol = minimize(rosenbrock, X0, progress=True)
    jax.effects_barrier()
    assert f"{sol.stats.steps} steps" in capfd.readouterr().err


def test_a_small_pytree_prints_its_leaves():
    sol = minimize(lambda x: x["a"] ** 2, {"a": 0.0, "b": [jnp.array([2.0, 3.0])]}, max_steps=0)
    assert "a: 0, b.0: [2. 3.]" in repr(sol)


def test_printing():
    sol = minimize(rosenbrock, X0, max_steps=3)
    assert sol.history is None and len(repr(sol).splitlines()) < 10
    assert "MAX_STEPS" in repr(sol) and "Raise `max_steps`" in sol._repr_html_()
    steps = jax.vmap(lambda r: trjax.solve_subproblem(np.eye(2), X0, r))(jnp.array([1.0, 2, -1]))
    assert "2 CONVERGED, 1 INVALID_INPUT" in repr(steps)
    assert "shape=(2,)" in repr(jax.eval_shape(lambda: minimize(rosenbrock, X0, max_steps=3)))


def test_raising():
    def solve(max_steps):
        return minimize(rosenbrock, X0, max_steps=max_steps).or_raise().x

    assert_allclose([solve(100), jax.jit(solve)(100)], 1)
    for function in (solve, jax.jit(solve)):
        with pytest.raises(Exception, match="The step limit came first"):
            jax.block_until_ready(function(1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fun": lambda x: np.sum(np.exp(x))}, "Use `jax.numpy`"),
        ({"fun": lambda x: math.exp(x[0])}, "Use `jax.numpy`"),
        ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, "`jnp.where` in place of `if`"),
        ({"max_step": 3}, "Use `max_steps`"),
        ({"tol": 1e-3}, "Use `gtol`"),
        ({"constraints": []}, "Use `equality` and `inequality`"),
        ({"method": "L-BFGS-B"}, r"`trjax.LBFGS\(\)`"),
    ],
)
def test_typical_mistakes(options, words):
    with pytest.raises(TypeError, match=words):
        minimize(**{"fun": rosenbrock, "x0": X0, **options})


def test_a_users_own_solver_and_model():
    class Downhill(extend.AbstractSolver):
        def solve(self, work, radius, warm):
            (grad,) = work.grad
            p = -radius * grad / jnp.linalg.norm(grad)
            return extend.Candidate.of([p], grad @ p + p @ work.hessian.mv([p])[0] / 2), warm

    class Linear(extend.AbstractMethod):
        def choose_solver(self, objective, x):
            return Downhill()

        def model(self, objective, point, memory):
            return extend.Model(extend.Dense(jnp.zeros((2, 2))), objective.rescale(point.grad))

    sol = minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), X0, method=Linear(), gtol=1e-6)
    assert sol.status == Status.CONVERGED
    assert_allclose(sol.x, 1, atol=1e-6)
