"""Blocks of a covariance, against the dense inverse and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Loss, least_squares, marginal
from trjax.manifolds import Pose, Sphere

from .graphs import between, survey

pytestmark = pytest.mark.slow

TRUTH, EDGES, MEASURED, _ = survey(9, [1])


def misfit(poses, edges=EDGES):
    return (between(poses, *edges) - MEASURED) / 0.02, poses[0] / 0.001


def inverse(residual, x):
    rows = np.concatenate([part.reshape(-1, x.size) for part in jax.jacfwd(residual)(x)])
    return np.linalg.inv(rows.T @ rows)


def test_each_pose_a_distant_pair_and_a_function_of_them():
    def chosen(x):
        return {
            "each": x,
            "pair": x[np.array([5, 77])].ravel(),
            "gap": jnp.linalg.norm(x[80, :2] - x[3, :2]),
        }

    found, whole = marginal(misfit, TRUTH, of=chosen), inverse(misfit, TRUTH)
    for name, slopes in jax.jacfwd(chosen)(TRUTH).items():
        rows = slopes.reshape(*(slopes.shape[:-2] or (1,)), -1)
        np.testing.assert_allclose(
            found[name], np.squeeze(rows @ whole @ rows.mT), rtol=1e-8, atol=1e-14
        )


def test_on_a_manifold_it_is_in_the_world_or_in_the_bodys_frame():
    world = marginal(misfit, TRUTH, of=lambda x: x)
    found = [
        marginal(misfit, TRUTH, of=lambda x: x, manifold=Pose(), tangent=t) for t in (False, True)
    ]
    signs = np.append(np.cos(TRUTH[:, [2, 2]]), np.ones((81, 1)), axis=1)
    np.testing.assert_allclose(found[0], world, atol=1e-12)
    np.testing.assert_allclose(found[1], signs[:, :, None] * world * signs[:, None, :], atol=1e-12)


@pytest.mark.parametrize(
    ("dtype", "size", "rtol"), [("float64", 20_000, 1e-6), ("float32", 30, 1e-3)]
)
def test_a_random_walk_of_any_length(dtype, size, rtol):
    found = marginal(
        lambda x: jnp.diff(x, prepend=0) / 3, np.zeros(size, dtype), of=lambda x: x[:, None]
    )
    assert found.dtype == dtype
    np.testing.assert_allclose(found[:, 0, 0], 9 * np.arange(1, size + 1), rtol=rtol)


def test_what_the_data_do_not_determine_is_infinite():
    def residual(x):
        return jnp.diff(x["free"]), x["known"] / 2

    x = {"free": np.zeros(300), "known": np.zeros(2), "unused": 0.0}
    found = marginal(residual, x, of=lambda x: (x["free"][:2], x["known"], x["unused"]))
    np.testing.assert_allclose(found[0], [[np.inf, np.nan], [np.nan, np.inf]])
    np.testing.assert_allclose(found[1], 4 * np.eye(2))
    assert found[2] == np.inf


def test_a_dense_row_counts():
    def residual(x):
        return jnp.diff(x), jnp.mean(x)[None]

    found = marginal(residual, np.zeros(200), of=lambda x: x[::50])
    np.testing.assert_allclose(found, inverse(residual, np.zeros(200))[::50, ::50], rtol=1e-7)


def test_it_agrees_with_a_small_fits_covariance_with_a_mask_and_a_bound():
    t = np.linspace(0, 1, 12)
    y = np.where(t == 1, np.nan, np.cos(4 * t))
    options = {"mask": t < 1, "bounds": ([-np.inf, -np.inf, -0.1], None)}

    def residual(p):
        return p[0] + p[1] * t + p[2] * t**3 * -1 - y

    solution = least_squares(residual, np.ones(3), covariance=True, **options)
    assert solution.x[2] == -0.1
    found = marginal(residual, solution.x, of=lambda p: p, absolute=False, **options)
    np.testing.assert_allclose(found, solution.covariance, rtol=1e-9)


def test_a_loss_weights_the_blocks():
    data = np.array([[0.0, 0], [3, 4]])
    found = marginal(
        lambda x: x[None] - data, np.zeros(2), of=lambda x: x, loss=Loss("huber", axis=1)
    )
    np.testing.assert_allclose(found, np.eye(2) / (1 + 1 / 5))


def test_traced_indices_batches_and_no_derivative():
    pattern = trjax.find_sparsity(misfit, TRUTH, EDGES, manifold=Pose())

    def last(x, edges):
        return marginal(misfit, x, edges, of=lambda x: x[-1], manifold=Pose(), sparsity=pattern)

    starts = np.stack([TRUTH, 2 * TRUTH])
    for x, found in zip(starts, jax.jit(jax.vmap(last, (0, None)))(starts, EDGES), strict=True):
        np.testing.assert_allclose(found, inverse(misfit, x)[-3:, -3:], rtol=1e-6)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda x: last(x, EDGES)[0, 0])(TRUTH)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda s: marginal(lambda x: s * x, np.ones(1), of=jnp.sum))(1.0)


def test_misuse():
    with pytest.raises(ValueError, match="few variables"):
        marginal(lambda x: x, np.zeros(20_000), of=lambda x: x)
    with pytest.raises(TypeError, match="`of` must be a function"):
        marginal(misfit, TRUTH, of=[1, 2])
    with pytest.raises(ValueError, match="far from its manifold"):
        marginal(lambda x: x, np.ones(3), of=lambda x: x, manifold=Sphere())
