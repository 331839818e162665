"""The main jobs, as batches. Each checks its answers and its derivative against a closed form.

`python -m tests.as_users.jobs NAME` runs one with JAX's own settings, but for float64.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import trjax

LANES, SIZE = 512, 30
RNG = np.random.default_rng(0)
FACTORS = RNG.normal(size=(LANES, SIZE, SIZE)) / SIZE**0.5
HESSIANS = FACTORS @ FACTORS.mT + np.eye(SIZE)
VECTORS = RNG.normal(size=(LANES, SIZE))


def times(matrices, vectors):
    return np.einsum("bij,bj->bi", matrices, vectors)


def solved(matrices, vectors):
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def with_diagonal(diagonals):
    return HESSIANS + diagonals[:, :, None] * np.eye(SIZE)


def quartic(x, hessian, g):
    return x @ hessian @ x / 2 + g @ x + jnp.sum(x**4)


def minimum(hessian, g):
    sol = trjax.minimize(quartic, jnp.zeros(SIZE), (hessian, g))
    return sol.x, sol.success


def check_minimum(x, slopes):
    assert_allclose(times(HESSIANS, x) + VECTORS + 4 * x**3, 0, atol=1e-10)
    assert_allclose(times(with_diagonal(12 * x**2), slopes), -1, atol=1e-8)


def cubic(x, hessian, g):
    return hessian @ x + g + 4 * x**3


def fit(hessian, g):
    sol = trjax.least_squares(cubic, jnp.zeros(SIZE), (hessian, g), covariance="absolute")
    return sol.x, sol.success & jnp.all(jnp.diagonal(sol.covariance) > 0)


def root(hessian, g):
    sol = trjax.root(cubic, jnp.zeros(SIZE), (hessian, g))
    return sol.x, sol.success


def step(hessian, g):
    found = trjax.solve_subproblem(hessian, g, 1.0)
    return found.p, found.success


def check_step(p, slopes):
    """Every step is on the boundary."""
    shifted = with_diagonal(-np.sum(p * (times(HESSIANS, p) + VECTORS), 1, keepdims=True))
    assert_allclose(np.linalg.norm(p, axis=1), 1)
    assert_allclose(times(shifted, p), -VECTORS, atol=1e-8)
    assert_allclose(slopes, along_surface(shifted, p), atol=1e-7)


def along_surface(matrices, normals):
    """The derivative of Σx in g, where x stays on a surface with these normals."""
    free, across = solved(matrices, np.ones_like(normals)), solved(matrices, normals)
    return across * (np.sum(normals * free, 1) / np.sum(normals * across, 1))[:, None] - free


def constrained(hessian, g):
    sol = trjax.minimize(
        quartic, jnp.zeros(SIZE), (hessian, g), inequality=lambda x, *_: jnp.sum(x[::2]) - 15
    )
    return sol.x, sol.success


def check_constrained(x, slopes):
    """The inequality is active in every lane."""
    normals, grad = np.tile([1.0, 0], (LANES, SIZE // 2)), times(HESSIANS, x) + VECTORS + 4 * x**3
    assert np.all(grad[:, 0] > 0)
    assert_allclose(np.sum(normals * x, 1), 15)
    assert_allclose(grad, grad[:, :1] * normals, atol=1e-7)
    assert_allclose(slopes, along_surface(with_diagonal(12 * x**2), normals), atol=1e-7)


JOBS = {
    "minimize": (minimum, check_minimum),
    "least_squares": (fit, check_minimum),
    "root": (root, check_minimum),
    "solve_subproblem": (step, check_step),
    "constrained": (constrained, check_constrained),
}


def two_batches(solve):
    """Their LAPACK calls don't wait for each other, so XLA may run them at once."""

    def total(hessian, g):
        x, success = solve(hessian, g)
        return jnp.sum(x), (x, success)

    batch = jax.vmap(jax.grad(total, 1, has_aux=True))
    half = LANES // 2

    def both(hessians, vectors):
        halves = batch(hessians[:half], vectors[:half]), batch(hessians[half:], vectors[half:])
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *halves)

    return jax.jit(both)


def main(name, repeats=3):
    jax.config.update("jax_enable_x64", True)
    solve, check = JOBS[name]
    program = two_batches(solve)
    for _ in range(int(repeats)):
        slopes, (x, success) = jax.tree.map(np.asarray, program(HESSIANS, VECTORS))
        assert success.all()
        check(x, slopes)


if __name__ == "__main__":
    main(*sys.argv[1:])
