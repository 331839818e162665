"""The forms of Hessian, gradient and norm that `solve_subproblem` takes, and those it refuses."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import trjax
from tests.problems import known_subproblem
from trjax import Status, solve_subproblem

KNOWN = known_subproblem(np.random.default_rng(0), 4, "indefinite")


@pytest.mark.parametrize(
    ("form", "solver"),
    [
        (lambda h: lambda v: h @ v, None),
        (lambda h: lambda v: h @ v, trjax.MoreSorensen()),
        (sparse.BCOO.fromdense, None),
        (sparse.BCSR.fromdense, trjax.MoreSorensen()),
        (lineax.MatrixLinearOperator, None),
        (lambda h: h.tolist(), None),
        (lambda h: h + jnp.triu(h, 1) - jnp.tril(h, -1), None),
    ],
)
def test_forms_of_hessian(form, solver):
    step = solve_subproblem(
        form(jnp.asarray(KNOWN.hessian)), KNOWN.grad, KNOWN.radius, solver=solver
    )
    assert_allclose([step.value, step.multiplier], [KNOWN.value, KNOWN.multiplier], rtol=1e-10)


def test_pytree_gradient_and_diagonal_norm():
    grad = {"a": jnp.array([[3.0, 0.0]]), "b": 8.0}
    step = solve_subproblem(
        lambda v: jax.tree.map(jnp.zeros_like, v), grad, 1.0, norm={"a": 1.0, "b": 4.0}
    )
    assert_allclose(step.p["a"], [[-0.6, 0]], atol=1e-14)
    assert_allclose([step.p["b"], step.value], [-0.4, -5])


@pytest.mark.parametrize("as_product", [False, True])
@pytest.mark.parametrize("diagonal", [False, True])
def test_ellipsoidal_norms(as_product, diagonal):
    rng = np.random.default_rng(1)
    root = np.diag(rng.uniform(0.1, 10, 4)) if diagonal else rng.standard_normal((4, 4))
    hessian, metric = root.T @ KNOWN.hessian @ root, root.T @ root
    step = solve_subproblem(
        (lambda v: hessian @ v) if as_product else hessian,
        root.T @ KNOWN.grad,
        KNOWN.radius,
        norm=np.diag(metric) if diagonal else metric,
    )
    assert_allclose([step.value, step.multiplier], [KNOWN.value, KNOWN.multiplier], rtol=1e-9)
    assert_allclose(step.p @ metric @ step.p, KNOWN.radius**2, rtol=1e-12)


def test_hermitian_problem():
    hessian, p = np.array([[1, 2j], [-2j, -1]]), np.array([0.6j, 0.8])
    grad = -(hessian + 3 * np.eye(2)) @ p
    step = solve_subproblem(hessian, (grad[0], grad[1]), 1.0)
    assert_allclose([*step.p, step.multiplier], [*p, 3], atol=1e-13)


def test_one_variable_of_python_integers():
    step = solve_subproblem(-2, 1, 3)
    assert_allclose([step.p, step.value], [-3, -12])


def test_traced_norm_that_is_not_definite():
    step = jax.jit(lambda m: solve_subproblem(np.eye(2), np.ones(2), 1.0, norm=m))(-jnp.eye(2))
    assert step.status == Status.INVALID_INPUT and not np.any(step.p)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"radius": -1.0}, "`radius` must be at least 0"),
        ({"radius": np.ones(2)}, "`radius` must be a scalar"),
        ({"hessian": np.eye(3)}, r"`hessian` has shape \(3, 3\)"),
        ({"hessian": lambda v: v[:1]}, "product with `hessian` must have the shapes"),
        ({"hessian": "exact"}, "`hessian` must be an array"),
        ({"solver": "gltr"}, "`solver` must be a solver object"),
        ({"norm": [1.0, -1.0]}, "`norm` must be positive"),
        ({"norm": np.ones(3)}, "`norm` must be a scalar, or a pytree like `grad`"),
        ({"norm": np.array([[1.0, 2.0], [2.0, 1.0]])}, "positive definite"),
        (
            {"hessian": lambda v: v, "grad": np.ones(5001), "solver": trjax.Dogleg()},
            "limit is 5000",
        ),
    ],
)
def test_misuse(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve_subproblem(**{"hessian": np.eye(2), "grad": np.ones(2), "radius": 1.0, **changes})
