"""The optimality test on its own, at points that a solve reaches only by accident."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from trjax._loop.parts.domain import Domain
from trjax._loop.review.by_chords.verdict import review_by_chords
from trjax._loop.review.by_model.verdict import review_by_model
from trjax._loop.review.records import Past
from trjax._loop.review.site import Site
from trjax._models.objective import Conventions, Objective

TAIL = np.array([1.0, 0, 0, -1])
each_review = pytest.mark.parametrize("review", [review_by_chords, review_by_model])


def on_the_tail(seed, distance):
    """A logistic fit whose baseline category is pure, and its best point this far along `TAIL`."""
    rng = np.random.default_rng(seed)
    is_mixed = np.arange(120) >= 10
    features = np.column_stack([np.ones(120), rng.standard_normal((120, 2)) * [500, 1], is_mixed])
    labels = np.where(is_mixed, np.sign(features[:, 2] + 2 * rng.logistic(size=120)), 1)
    signed = labels[:, None] * features
    rows, z = signed[is_mixed, :3], np.zeros(3)
    for _ in range(10):
        p = scipy.special.expit(-rows @ z)
        z += np.linalg.solve(rows.T * (p * (1 - p)) @ rows, rows.T @ p)
    return np.append(z, 0) + distance * TAIL, signed


def logistic(x, signed):
    return jnp.sum(jax.nn.softplus(-signed @ x[:4]))


def squares(x, design, response):
    return jnp.sum((design @ x[:4] - response) ** 2) + jnp.sum((x[4:] - 1) ** 2)


@functools.partial(jax.jit, static_argnums=0, static_argnames="review")
def reviewed(loss, x, *data, review=review_by_chords):
    """As at the end of a solve from 0."""
    conventions = Conventions(None, "mixed", float(jnp.finfo(x.dtype).eps))
    objective = Objective(lambda x: (loss(x, *data), None), conventions)
    point, start, yes = objective.evaluate(x), jnp.zeros_like(x), jnp.ones((), bool)
    site = Site.at(objective, Domain(), point, jnp.max(jnp.abs(x)), point.value)
    return review(site, Past(start, 100, 0, loss(start, *data), yes), yes)


@each_review
def test_no_point_far_out_on_a_tail_passes(review):
    for seed, distance in enumerate(np.geomspace(1e6, 1e14, 400)):
        assert not reviewed(logistic, *on_the_tail(seed, distance), review=review).passed, distance


@each_review
def test_rounding_is_no_reason_to_leap_along_a_tail(review):
    for seed, distance in enumerate(np.linspace(32, 38, 2000)):
        found = reviewed(logistic, *on_the_tail(seed, distance), review=review)
        assert not found.passed and jnp.max(jnp.abs(found.point.x)) < 1e6, distance


def test_variables_without_effect_hide_no_tail():
    features, weights = np.random.default_rng(0).standard_normal((30, 4)), np.array([1, 2, -1, 3])
    signed = np.sign(features @ weights)[:, None] * features
    for margin in (50, 100, 300):
        x = np.append(margin / (signed @ weights).min() * weights, np.ones(200))
        assert reviewed(logistic, x, signed).runs_off, margin


def test_a_valley_that_x_has_followed_shows_among_many_variables():
    for seed, offset in enumerate(np.geomspace(1e5, 2e6, 300)):
        shapes = np.random.default_rng(seed).standard_normal((40, 5))
        design = np.column_stack([np.ones(40), shapes[:, 0] + offset, shapes[:, 1:3]])
        design, response = design.astype("float32"), (shapes @ [0.3, 1, 0, 0, 1]).astype("float32")
        left, singular, right = np.linalg.svd(design.astype(float), full_matrices=False)
        parts = left.T @ response
        x = right.T @ (parts / singular * [1, 1, 1, 0.2])
        x = np.append(x, np.ones(200)).astype("float32")
        excess, least = (0.8 * parts[3]) ** 2, response @ response - parts @ parts
        assert excess < 0.02 * least or not reviewed(squares, x, design, response).passed, offset
