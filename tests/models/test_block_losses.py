"""A loss for each leaf of the residual, on the norms of its blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trjax import Loss, Status, least_squares, minimize

from ..sparsity.graphs import between, survey

RNG = np.random.default_rng(0)
POINTS = np.append(RNG.normal(size=(30, 2)), RNG.normal(20, 1, (6, 2)), axis=0)


def residual(x):
    return {"data": x[None] - POINTS.astype(x.dtype), "prior": (x - 1) / 2}


def objective(x, scale):
    squares = jnp.sum((x[None] - POINTS) ** 2, axis=1) / scale**2
    return 0.5 * scale**2 * jnp.sum(jnp.log1p(squares)) + jnp.sum((x - 1) ** 2) / 8


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_objective_is_the_one_written_out(dtype):
    loss = {"data": Loss("cauchy", 2.0, axis=-1)}
    solution, expected = (
        least_squares(residual, np.zeros(2, dtype), loss=loss),
        minimize(objective, np.zeros(2), 2.0),
    )
    tolerance = 1e-9 if dtype == "float64" else 1e-4
    assert solution.success and solution.value == pytest.approx(
        float(expected.value), rel=tolerance
    )
    np.testing.assert_allclose(solution.x, expected.x, atol=tolerance)


def test_the_spellings_of_a_loss_on_each_entry_agree():
    def value(loss, **options):
        return least_squares(residual, np.ones(2), loss=loss, max_steps=0, **options).value

    expected = 2 * np.sum(np.log1p((1 - POINTS) ** 2 / 4))
    assert value(Loss("cauchy", 2)) == pytest.approx(expected)
    assert value({"data": Loss(jnp.log1p, 2), "prior": None}) == pytest.approx(expected)
    assert value({"data": "cauchy", "prior": "linear"}, loss_scale=2) == pytest.approx(expected)
    whole = 2 * np.log1p(np.sum((1 - POINTS) ** 2) / 4)
    assert value({"data": Loss("cauchy", 2, axis=(0, 1))}) == pytest.approx(whole)


@pytest.mark.slow
def test_the_scale_is_traced_and_has_a_derivative():
    def solve(scale):
        return least_squares(residual, np.zeros(2), loss={"data": Loss("cauchy", scale, axis=1)})

    x = solve(2.0).x
    mixed = jax.jacfwd(jax.grad(objective), 1)(x, 2.0)
    expected = -np.linalg.solve(jax.hessian(objective)(x, 2.0), mixed)
    np.testing.assert_allclose(jax.jacrev(lambda scale: solve(scale).x)(2.0), expected, rtol=1e-8)
    assert jax.jit(solve)(-1.0).status == Status.INVALID_INPUT


def test_the_sandwich_takes_each_block_as_one_observation():
    def term(x, point):
        return 9 * (jnp.sqrt(1 + jnp.sum((x - point) ** 2) / 9) - 1)

    points = POINTS[:30]
    loss = Loss("soft_l1", 3, axis=1)
    solution = least_squares(lambda x: x[None] - points, np.zeros(2), loss=loss, covariance=True)
    scores = jax.vmap(jax.grad(term), (None, 0))(solution.x, points)
    bread = np.linalg.inv(jax.vmap(jax.hessian(term), (None, 0))(solution.x, points).sum(0))
    np.testing.assert_allclose(solution.covariance, bread @ scores.T @ scores @ bread * 60 / 58)


@pytest.mark.slow
def test_false_loop_closures_are_shrugged_off():
    truth, edges, measured, _ = survey(12, [1])
    wrong = measured.copy()
    wrong[150::10] += [3, -4, 1]

    def misfit(poses):
        errors = (between(poses, *edges) - wrong) / 0.02
        return {"odometry": errors[:143], "closures": errors[143:], "first": 1e3 * poses[0]}

    start = RNG.normal(truth, 0.05)
    solution = least_squares(misfit, start, loss={"closures": Loss("cauchy", 3, axis=1)})
    norms = np.linalg.norm(solution.residual["closures"], axis=1)
    assert solution.success and solution.stats.steps < 60
    assert np.array_equal(143 + np.flatnonzero(norms > 20), np.arange(150, len(wrong), 10))
    assert (
        np.abs(solution.x - truth).max()
        < 0.5
        < np.abs(least_squares(misfit, start).x - truth).max()
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: {"other": "huber"}, "prefix of the residual"),
        (lambda: {"data": "hubert"}, "`loss` must be"),
        (lambda: Loss("huber", axis=1), r"`residual\['prior'\]` has shape \(2,\)"),
        (lambda: Loss("huber", 0), "`scale` must be"),
        (lambda: Loss("hubert"), "`kind` must be"),
        (lambda: Loss("huber", axis=1.0), "`axis` must be"),
    ],
)
def test_misuse(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(residual, np.zeros(2), loss=make())


def test_loss_scale_beside_losses_that_have_their_own_is_warned_of():
    with pytest.warns(UserWarning, match="`loss_scale` has no effect"):
        least_squares(residual, np.zeros(2), loss=Loss("huber"), loss_scale=2, max_steps=0)
