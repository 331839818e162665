"""Patterns against the nonzero entries of dense derivatives at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse

import trjax

pytestmark = pytest.mark.quick

N = 24
RNG = np.random.default_rng(0)
PAIRS = RNG.integers(N, size=(2, 30))
MATRIX = scipy.sparse.random_array((20, N), density=0.15, rng=RNG)


@jax.custom_jvp
def with_forward_rule(x):
    return jnp.sin(x[1:] * x[:-1])


@with_forward_rule.defjvp
def _(primals, tangents):
    (x,), (t,) = primals, tangents
    return with_forward_rule(x), jnp.cos(x[1:] * x[:-1]) * (t[1:] * x[:-1] + x[1:] * t[:-1])


@jax.custom_vjp
def with_reverse_rule(x):
    return x**3


with_reverse_rule.defvjp(lambda x: (x**3, x), lambda x, w: (3 * x**2 * w,))


def filled_in_a_loop(x):
    return lax.fori_loop(0, N - 2, lambda i, r: r.at[i].set(x[i] * x[i + 2]), jnp.zeros(N - 2))


def small_solves(x):
    blocks = x.reshape(-1, 6)
    return jax.vmap(lambda b: jnp.linalg.solve(b[:4].reshape(2, 2) + 5 * jnp.eye(2), b[4:]))(blocks)


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(N))
    ref[...] = x[::-1]
    early = ref[:4]
    ref[2:] = x[2:] ** 2
    jax.jit(lambda ref: jax.ref.addupdate(ref, np.s_[1:], x[:-1]))(ref)
    return jnp.concatenate([early, ref[PAIRS[0]], jax.freeze(ref)])


def ref_in_a_loop(x):
    ref = jax.new_ref(jnp.zeros(N))
    lax.fori_loop(0, N, lambda i, _: jax.ref.set(ref, i, x[i] * x[i - 1]), None)
    return ref[...]


def sharded(function, in_specs, out_specs=("a", "b")):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
    in_specs = tuple(jax.P(spec) for spec in in_specs)
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=jax.P(out_specs))


def image(x):
    return x.reshape(4, 6)


EXACT = {
    "shards": sharded(lambda x: x[1:] * x[:-1], [("b", "a")]),
    "sharded indices": lambda x: sharded(lambda x, i, j: x[i] * x[j], [None, "a", "a"], "a")(
        x, *PAIRS
    ),
    "sum of shards": sharded(lambda x: lax.psum(x**2, "a"), ["a"], None),
    "indices from shards": lambda x: x[sharded(lambda i: 7 * i % N, ["a"], "a")(np.arange(N))] ** 2,
    "slices": lambda x: x[2:] * x[:-2] - x[1:-1],
    "strides and flips": lambda x: x[::2] * x[::-2],
    "roll": lambda x: jnp.roll(x, 5) * x,
    "pad": lambda x: jnp.diff(jnp.pad(x, 1), 2) + jnp.pad(x[1:], (1, 0), mode="wrap"),
    "gather": lambda x: jnp.sin(x[PAIRS[0]] + 2 * x[PAIRS[1]]),
    "computed index": lambda x: x[(jnp.arange(N) * 7 + 3) % N] * x[jnp.arange(N) // 2],
    "random index": lambda x: x[jax.random.permutation(jax.random.key(0), N)] * x,
    "negative index": lambda x: x[np.array([-1, 0, -3])] * x[5],
    "fill": lambda x: x.at[np.array([1, 99])].get(mode="fill", fill_value=1.0) * x[7],
    "vmap": lambda x: jax.vmap(lambda i, j: x.reshape(-1, 3)[i] * x[j])(PAIRS[0] // 3, PAIRS[1]),
    "along an axis": lambda x: jnp.take_along_axis(image(x), PAIRS[:, :6] % 4, 0) ** 2,
    "segments": lambda x: jax.ops.segment_sum(x**2, PAIRS[0, :N] // 2, 12),
    "pinned": lambda x: jnp.diff(x.at[0].set(0.0)) ** 2,
    "dynamic slices": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [3], [4]), [9]),
    "stack": lambda x: jnp.stack(jnp.split(x, 2), 1).prod(1),
    "small products": lambda x: jnp.einsum("bij,bj->bi", x[:16].reshape(4, 2, 2), image(x)[:, 4:]),
    "matrix with zeros": lambda x: MATRIX.toarray() @ jnp.sin(x),
    "built matrix": lambda x: x @ (2 * jnp.eye(N) - jnp.eye(N, k=1)),
    "mask": lambda x: jnp.where(np.arange(N) % 2 == 0, x, x[::-1]) * (np.arange(N) > 3),
    "bcoo": lambda x: sparse.BCOO.from_scipy_sparse(MATRIX) @ x**2,
    "bcsr": lambda x: sparse.BCSR.from_scipy_sparse(MATRIX) @ x**2,
    "csr": lambda x: sparse.CSR.fromdense(MATRIX.toarray(), nse=MATRIX.nnz) @ x**2,
    "coo": lambda x: sparse.COO.fromdense(MATRIX.toarray(), nse=MATRIX.nnz).T @ x[:20] ** 2,
    "sparse values": lambda x: sparse.BCOO((x[:9], PAIRS.T[:9]), shape=(N, N)) @ x,
    "convolve": lambda x: jnp.convolve(x**2, np.array([1.0, 0, 0, -2]), "same"),
    "stencil": lambda x: jax.scipy.signal.convolve2d(image(x), np.eye(3)[::-1], "valid"),
    "pool": lambda x: lax.reduce_window(x**2, 0.0, lax.add, (3,), (2,), "SAME"),
    "branch": lambda x: lax.cond(x[0] > 0, lambda: x[1:] ** 2, lambda: x[:-1] ** 2),
    "checkpoint": lambda x: jax.checkpoint(jax.jit(lambda y: y[1:] * y[:-1]))(x),
    "scan": lambda x: lax.scan(lambda last, y: (y, y * last), x[0], x[1:])[1],
    "backward scan": lambda x: lax.scan(lambda c, y: (y, y * c), x[0], x[1:], reverse=True)[1],
    "map": lambda x: lax.map(lambda pair: x[pair[0]] * x[pair[1]], PAIRS.T),
    "loop": filled_in_a_loop,
    "time steps": lambda x: lax.fori_loop(0, 3, lambda _, u: u + jnp.sin(jnp.roll(u, 1)), x),
    "forward rule": with_forward_rule,
    "reverse rule": lambda x: with_reverse_rule(x[1:] + x[:-1]),
    "small solves": small_solves,
    "complex": lambda x: jnp.abs(x[::2] + 1j * x[1::2]),
    "shared variable": lambda x: x[1:] * x[0],
    "dense row": lambda x: jnp.append(x**2, jnp.sum(x)),
    "rows of a transform": lambda x: jnp.abs(jnp.fft.fft(image(x))),
}

COVERED = {
    "passed between shards": sharded(lambda x: x * lax.ppermute(x, "a", [(0, 1)]), ["a"], "a"),
    "gathered shards": sharded(lambda x: x * lax.all_gather(x, "a")[0, ::-1], ["a"], "a"),
    "sort": lambda x: jnp.sort(image(x), axis=1)[:, 1:],
    "running sum": lambda x: jnp.cumsum(image(x), 1) ** 2,
    "rollout": lambda x: lax.scan(lambda c, u: (jnp.sin(c) + u,) * 2, 0.0, x)[1],
    "long diffusion": lambda x: lax.fori_loop(0, 9, lambda _, u: u + jnp.sin(jnp.roll(u, 1)), x),
    "interpolation": lambda x: jnp.interp(x[:4], np.linspace(-2, 2, 20), x[4:]),
    "moving write": lambda x: x.at[jnp.argmax(x)].add(x[0] * x[1]),
    "maximum pool": lambda x: lax.reduce_window(x, -np.inf, lax.max, (3,), (2,), "SAME"),
    "eigenvalues": lambda x: jax.vmap(jnp.linalg.eigvalsh)(x.reshape(-1, 2, 2)),
    "learnt kernel": lambda x: jnp.convolve(x[3:], x[:3]),
}


def seen(function):
    """Row by row, since not every sparse product can be batched."""

    @jax.jit
    def jacobian(x):
        values, pull = jax.vjp(lambda x: function(x).ravel(), x)
        return lax.map(lambda row: pull(row)[0], jnp.eye(len(values)))

    points = np.random.default_rng(1).normal(size=(8, N))
    return np.any([jacobian(x) != 0 for x in points], axis=0)


def energy(residual):
    return lambda x: jnp.sum(jnp.cos(residual(x)))


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_of_a_jacobian_is_exact(name):
    pattern = trjax.find_sparsity(EXACT[name], np.zeros(N))
    np.testing.assert_array_equal(pattern.toarray(), seen(EXACT[name]))


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_of_a_hessian_is_that_of_its_terms(name):
    rows = trjax.find_sparsity(EXACT[name], np.zeros(N)).toarray()
    pattern = trjax.find_sparsity(energy(EXACT[name]), np.zeros(N)).toarray()
    assert np.all(pattern >= seen(jax.grad(energy(EXACT[name]))))
    assert np.all(pattern <= (rows.T @ rows) | np.eye(N, dtype=bool))


@pytest.mark.parametrize("name", COVERED)
def test_a_pattern_that_depends_on_values_covers_them_all(name):
    residual = COVERED[name]
    assert np.all(trjax.find_sparsity(residual, np.zeros(N)).toarray() >= seen(residual))
    pattern = trjax.find_sparsity(energy(residual), np.zeros(N)).toarray()
    assert np.all(pattern >= seen(jax.grad(energy(residual))))


def differenced(function):
    function, x = jax.jit(function), np.random.default_rng(1).normal(size=N)
    return np.array([function(x + step) != function(x) for step in np.eye(N)]).T


@pytest.mark.parametrize("residual", [through_a_ref, ref_in_a_loop])
def test_refs(residual):
    def forward_gradient(x):
        return lax.map(lambda axis: jax.jvp(energy(residual), (x,), (axis,))[1], jnp.eye(N))

    rows = trjax.find_sparsity(residual, np.zeros(N)).toarray()
    pattern = trjax.find_sparsity(energy(residual), np.zeros(N)).toarray()
    assert np.all(rows >= differenced(residual))
    assert np.all(pattern >= differenced(forward_gradient))
    if residual is through_a_ref:
        np.testing.assert_array_equal(rows, differenced(residual))
        # JAX 0.9 can't reverse a read of part of a ref, and a forward gradient has no pattern.
        assert np.all(pattern <= rows.T @ rows) or jax.__version_info__ < (0, 10)


def test_a_large_fit_with_a_ref():
    def residual(x):
        ref = jax.new_ref(jnp.zeros_like(x))
        ref[...] = x**3
        ref[1:] += x[:-1] / 2
        return ref[...] - 1

    sol = trjax.least_squares(residual, np.ones(400), gtol=1e-10)
    assert sol.success and np.abs(residual(sol.x)).max() < 1e-9


def test_a_pattern_inside_shard_map():
    def misfit(x, data):
        return lax.psum(jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - data) ** 4), "a")

    found = []
    find = sharded(lambda y: found.append(trjax.find_sparsity(misfit, jnp.ones(6), y)), ["a"], None)
    jax.eval_shape(find, np.ones(12))
    np.testing.assert_array_equal(
        found[0].toarray(), np.abs(np.subtract.outer(*[range(6)] * 2)) < 2
    )


def test_a_while_loop_keeps_its_entries_apart():
    def roots(x):
        return lax.while_loop(lambda r: jnp.max(r * r - x) > 1e-9, lambda r: (r + x / r) / 2, x + 1)

    np.testing.assert_array_equal(trjax.find_sparsity(roots, np.ones(N)).toarray(), np.eye(N))


def test_indices_in_args_are_read_but_zero_data_hide_nothing():
    def residual(x, index, weights):
        return weights * x["a"][index] * x["b"]

    start = {"a": np.zeros(4), "b": 0.0}
    pattern = trjax.find_sparsity(residual, start, (np.array([2, 0]), np.zeros(2)))
    np.testing.assert_array_equal(pattern.toarray(), [[0, 0, 1, 0, 1], [1, 0, 0, 0, 1]])


def test_a_traced_index_may_point_anywhere():
    found = []
    jax.jit(lambda i: found.append(trjax.find_sparsity(lambda x, i: x[i], np.ones((3, 2)), i)))(1)
    np.testing.assert_array_equal(found[0].toarray(), np.tile(np.eye(2), 3))


def test_a_huge_dense_pattern_is_refused():
    with pytest.raises(ValueError, match="dense"):
        trjax.find_sparsity(lambda x: jnp.sum(x) ** 2, np.zeros(10**5))
