"""Solves on manifolds, against closed forms."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation as SciPyRotation

import trjax
from trjax import Reason, Status, least_squares, minimize, root
from trjax.manifolds import Pose, PositiveDefinite, Retraction, Rotation, Simplex, Sphere, Stiefel

pytestmark = pytest.mark.slow

DTYPES = pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-8), ("float32", 2e-3)])
RNG = np.random.default_rng(0)


def symmetric(size, seed=0):
    frame = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return frame @ np.diag(np.arange(size) - 2.0) @ frame.T, frame


def rayleigh(x, matrix):
    return x @ matrix @ x


def assert_parallel(x, expected, atol):
    np.testing.assert_allclose(x * np.sign(x @ expected), expected, atol=atol)


@pytest.mark.quick
@DTYPES
def test_an_eigenvector(dtype, atol):
    matrix, frame = symmetric(6)
    x0, matrix = np.eye(6, dtype=dtype)[0], matrix.astype(dtype)
    solution = minimize(rayleigh, x0, matrix, manifold=Sphere())
    assert solution.success and solution.x.dtype == dtype and solution.stats.steps < 15
    assert_parallel(solution.x, frame[:, 0], atol)
    np.testing.assert_allclose(solution.grad, -4 * solution.x, atol=4 * atol)


def test_a_start_at_the_largest_eigenvector_is_left():
    solution = minimize(rayleigh, np.eye(3)[2], np.diag([1.0, 2, 3]), manifold=Sphere())
    assert solution.success and solution.value == pytest.approx(1)


METHODS = {
    **{
        s.__name__: {"method": trjax.Newton(s())} for s in (trjax.Steihaug, trjax.GLTR, trjax.IPSSM)
    },
    **{s.__name__: {"method": trjax.Newton(s())} for s in (trjax.Dogleg, trjax.MoreSorensen)},
    **{m.__name__: {"method": m()} for m in (trjax.BFGS, trjax.LBFGS, trjax.LMBFGS, trjax.LSR1)},
    "line search": {"method": trjax.LBFGS(), "line_search": True},
    "interior": {"method": trjax.InteriorPoint()},
    "forward": {"autodiff": "forward"},
    "reverse": {"autodiff": "reverse"},
    "scaled": {"scale": 0.1, "gtol": 1e-9},
    "by hand": {"grad": lambda x, a: 2 * a @ x, "hvp": lambda x, v, a: 2 * a @ v},
    "by a matrix": {"hessian": lambda x, a: 2 * a},
}


@pytest.mark.parametrize("name", METHODS)
def test_every_method_finds_an_eigenvector(name):
    matrix, frame = symmetric(20)
    solution = minimize(rayleigh, np.eye(20)[0], matrix, manifold=Sphere(), **METHODS[name])
    assert solution.success and solution.stats.steps < 150
    assert_parallel(solution.x, frame[:, 0], 1e-7)


def test_secant_pairs_survive_a_solution_whose_first_entry_is_zero():
    """The tangent basis must not jump there."""
    matrix, start = np.diag(np.arange(40.0, 0, -1) ** 2), np.full(40, 40**-0.5)
    solution = minimize(rayleigh, start, matrix, manifold=Sphere(), method=trjax.BFGS(), gtol=1e-8)
    assert solution.success and solution.stats.steps < 110


def test_a_wrong_gradient_is_no_success():
    matrix, _ = symmetric(4)
    options = {"manifold": Sphere(), "grad": lambda x, a: 2 * a @ x + 0.5}
    assert minimize(rayleigh, np.eye(4)[0], matrix, **options).reason == Reason.WRONG_GRADIENT


@DTYPES
@pytest.mark.parametrize("size", [7, 80])
def test_principal_components_whose_basis_is_free_to_turn(size, dtype, atol):
    matrix, frame = symmetric(size)
    x0, matrix = np.eye(size, 3, dtype=dtype), matrix.astype(dtype)
    solution = minimize(lambda x: -jnp.trace(x.T @ matrix @ x), x0, manifold=Stiefel())
    assert solution.success and solution.stats.steps < (12 if size == 7 else 35)
    np.testing.assert_allclose(
        solution.x @ solution.x.T, frame[:, -3:] @ frame[:, -3:].T, atol=atol
    )


def test_a_least_value_that_is_zero_by_cancellation():
    matrix, _ = symmetric(300, 1)
    start = symmetric(300, 2)[1][:, :5]
    solve = jax.jit(
        lambda x0: minimize(lambda x: jnp.sum(x * (matrix @ x)), x0, manifold=Stiefel())
    )
    for solution in map(solve, (start, np.eye(300, 5), -start[::-1])):
        assert solution.success and abs(solution.value) < 1e-12


@DTYPES
@pytest.mark.parametrize("size", [6, 120])
def test_a_subspace_that_is_fitted_to_data(size, dtype, atol):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(size, 3)) @ rng.normal(size=(3, 40)) + 0.1 * rng.normal(size=(size, 40))
    x0, basis = np.eye(size, 3, dtype=dtype), np.linalg.svd(data)[0][:, :3]
    solution = least_squares(
        lambda x, d: d - x @ (x.T @ d), x0, data.astype(dtype), manifold=Stiefel()
    )
    assert solution.success and solution.stats.steps < 30
    np.testing.assert_allclose(solution.x @ solution.x.T, basis @ basis.T, atol=atol)


def test_the_derivative_of_a_subspace_ignores_its_basis():
    matrix, change = symmetric(6)[0], symmetric(6, 1)[0]

    def found(t):
        x = minimize(
            lambda x: jnp.sum(x * ((matrix + t * change) @ x)), np.eye(6, 2), manifold=Stiefel()
        ).x
        return x @ x.T

    def exact(t):
        x = jnp.linalg.eigh(matrix + t * change)[1][:, :2]
        return x @ x.T

    np.testing.assert_allclose(jax.jacrev(found)(0.1), jax.jacfwd(exact)(0.1), atol=1e-8)


def test_many_axes_whose_bodies_are_free_to_spin():
    seen = np.random.default_rng(0).normal([1, 0.5, 0], 0.2, (2, 100, 3))
    start = SciPyRotation.random(100, rng=0).as_quat()

    def axes(turns):
        return jax.vmap(rotated, (0, None))(turns, np.eye(3)[2:])[:, 0]

    solution = least_squares(lambda q: axes(q)[None] - seen, start, manifold=Rotation())
    mean = seen.mean(0) / np.linalg.norm(seen.mean(0), axis=1, keepdims=True)
    assert solution.success and solution.stats.steps < 40
    np.testing.assert_allclose(axes(solution.x), mean, atol=1e-6)


POINTS = RNG.normal(size=(12, 3))
TURN = SciPyRotation.from_rotvec([2.0, -1.5, 1])
SEEN = TURN.apply(POINTS) + [30, -10, 5] + 0.1 * RNG.normal(size=(12, 3))


def rotated(q, points):
    twist = 2 * jnp.cross(q[None, :3], points)
    return points + q[3] * twist + jnp.cross(q[None, :3], twist)


def misalignment(pose, seen=SEEN):
    points, seen = POINTS.astype(pose.dtype), seen.astype(pose.dtype)
    if pose.ndim == 1:
        return rotated(pose[3:], points) + pose[None, :3] - seen
    return points @ pose[:3, :3].T + pose[None, :3, 3] - seen


@DTYPES
@pytest.mark.parametrize("x0", [np.eye(7)[6], np.eye(4)], ids=["quaternion", "matrix"])
def test_procrustes_with_a_shift(x0, dtype, atol):
    best = SciPyRotation.align_vectors(SEEN - SEEN.mean(0), POINTS - POINTS.mean(0))[0]
    expected = best.apply(POINTS - POINTS.mean(0)) + SEEN.mean(0) - SEEN
    solution = least_squares(misalignment, x0.astype(dtype), manifold=Pose())
    assert solution.success and solution.stats.steps < 40
    np.testing.assert_allclose(solution.residual, expected, atol=atol)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_nearest_rotations_to_a_stack_of_matrices(size):
    targets = np.random.default_rng(size).normal(size=(2, 2, size, size))
    x0 = np.broadcast_to(np.eye(size), targets.shape)
    solution = minimize(lambda r: -jnp.sum(r * targets), x0, manifold=Rotation())
    left, _, right = np.linalg.svd(targets)
    left[..., -1] *= np.linalg.det(left @ right)[..., None]
    assert solution.success
    np.testing.assert_allclose(solution.x, left @ right, atol=1e-8)


SAMPLES = RNG.normal(size=(50, 3)) @ RNG.normal(size=(3, 3)) * [1e3, 1, 1e-2]


def deviance(gaussian, samples):
    root = jnp.linalg.cholesky(gaussian["cov"])
    whitened = jax.scipy.linalg.solve_triangular(
        root, (samples - gaussian["mean"][None]).T, lower=True
    )
    return jnp.sum(jnp.log(jnp.diag(root))) + jnp.sum(whitened**2) / (2 * len(samples))


@DTYPES
def test_a_gaussians_covariance_in_raw_units(dtype, atol):
    x0 = {"mean": np.zeros(3, dtype), "cov": np.eye(3, dtype=dtype)}
    solution = minimize(deviance, x0, SAMPLES.astype(dtype), manifold={"cov": PositiveDefinite()})
    assert solution.success
    np.testing.assert_allclose(solution.x["cov"], np.cov(SAMPLES.T, bias=True), rtol=10 * atol)


def test_the_karcher_mean_of_two_matrices_is_their_geodesics_midpoint():
    a, b = (m @ m.T for m in np.random.default_rng(1).normal(size=(2, 3, 5)))
    whiteners = np.linalg.inv(np.linalg.cholesky([a, b]))

    def spread(mean):
        return jnp.sum(jnp.log(jnp.linalg.eigvalsh(whiteners @ mean[None] @ whiteners.mT)) ** 2)

    solution = minimize(spread, np.eye(3), manifold=PositiveDefinite())
    assert solution.success
    np.testing.assert_allclose(solution.x, a @ scipy.linalg.sqrtm(np.linalg.solve(a, b)), atol=1e-8)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "fun",
    [
        jnp.trace,
        lambda s: jnp.linalg.slogdet(s)[1],
        lambda s: (s[0, 0] + 1) ** 2 + (s[1, 1] - 2) ** 2 + s[0, 1] ** 2,
    ],
    ids=["vanishing", "unbounded", "singular"],
)
def test_a_matrix_that_only_tends_to_a_limit_is_no_success(fun, dtype):
    solution = minimize(fun, np.eye(2, dtype=dtype), manifold=PositiveDefinite())
    assert solution.status in (Status.STALLED, Status.UNBOUNDED) and np.isfinite(solution.x).all()


@DTYPES
def test_weights_inside_the_simplex_and_on_its_faces(dtype, atol):
    counts, x0 = np.array([[5, 1, 90, 4], [1, 1, 1, 1]], dtype), np.full((2, 4), 0.25, dtype)
    solution = minimize(lambda w: -jnp.sum(counts * jnp.log(w)), x0, manifold=Simplex())
    assert solution.success and solution.multipliers is None
    np.testing.assert_allclose(solution.x, counts / counts.sum(1, keepdims=True), atol=atol)
    target = np.array([-1, 0.8, 0.1, 0.6], dtype)
    solution = least_squares(lambda w: w - target, np.eye(4, dtype=dtype)[0], manifold=Simplex())
    assert solution.success and solution.x[0] == 0 and solution.x[2] == 0
    np.testing.assert_allclose(solution.x, [0, 0.6, 0, 0.4], atol=atol)


def on_hyperbola(length):
    def retract(point, v):
        height = point[1] + v[0]
        return jnp.stack([jnp.hypot(length, height), height])

    return Retraction(retract, 1)


def test_the_users_own_manifold_and_the_derivative_in_its_parameter():
    def solve(length):
        start = jax.lax.stop_gradient(jnp.stack([length, 0.0]))
        return minimize(lambda x: 2 * x[0] - x[1], start, manifold=on_hyperbola(length)).x

    x, slopes = jax.jvp(solve, (300.0,), (1.0,))
    np.testing.assert_allclose([x / 300, slopes], [np.array([2, 1]) / 3**0.5] * 2, rtol=1e-9)


def far_side(x):
    """From the start at −e₂, the best direction is far beyond one chart."""
    return -x["length"] * (x["way"] @ np.array([1.0, 0, 5])) + x["length"] ** 2 / 2


FAR = {"way": np.array([0, 0.1, -(0.99**0.5)]), "length": 1.0}
ON_SPHERE = {"manifold": {"way": Sphere()}}
CONSTRAINED = {
    "bounds": {"bounds": ({"length": 1.0}, {"length": 2.0})},
    "inequality": {"inequality": lambda x: jnp.stack([2 - x["length"], x["length"] - 1])},
    "equality": {"equality": lambda x: x["length"] - 2},
    "linear": {"linear_equality": (np.eye(4)[:1], 2.0)},
    "rounds": {"equality": lambda x: x["length"] - 2, "method": trjax.LBFGS()},
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_other_leaves_may_be_constrained(name):
    solution = minimize(far_side, FAR, **ON_SPHERE, **CONSTRAINED[name], iterates=True)
    assert solution.success and solution.x["length"] == pytest.approx(2)
    np.testing.assert_allclose(solution.x["way"], np.array([1, 0, 5]) / 26**0.5, atol=1e-7)
    largest = max(np.abs(leaf).max() for leaf in jax.tree.leaves(solution.multipliers))
    assert largest == pytest.approx(26**0.5 - 2)
    ways = solution.history.x["way"][: solution.history.length]
    assert len(ways) == solution.stats.steps + 1
    np.testing.assert_allclose(np.linalg.norm(ways, axis=1), 1)


def test_a_constraint_may_limit_the_manifold_itself():
    options = {"manifold": Sphere(), "inequality": lambda x: 0.6 - x[2]}
    solution = minimize(lambda x: -x[0] - 5 * x[2], FAR["way"], **options)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.8, 0, 0.6], atol=1e-8)
    options["inequality"] = lambda x: x[2] - 2
    assert minimize(lambda x: -x[0], FAR["way"], **options).status == Status.INFEASIBLE


@DTYPES
def test_a_root_on_the_far_side_and_none_at_all(dtype, atol):
    def solve(targets):
        start = np.eye(4, dtype=dtype)[3]
        return root(
            lambda q, t: rotated(q, POINTS[:2].astype(dtype)) - t,
            start,
            targets.astype(dtype),
            manifold=Rotation(),
        )

    solution = solve(TURN.apply(POINTS[:2]))
    assert solution.success
    assert_parallel(solution.x, TURN.as_quat(), atol)
    assert solve(2 * TURN.apply(POINTS[:2])).status == Status.INFEASIBLE


def test_derivatives_of_an_eigenvector_in_a_batch_with_a_bad_lane():
    matrix, change = symmetric(4)[0], symmetric(4, 1)[0]

    def found(t, x0):
        return minimize(rayleigh, x0, matrix + t * change, manifold=Sphere()).x[0] ** 2

    def exact(t):
        return jnp.linalg.eigh(matrix + t * change)[1][0, 0] ** 2

    def two_orders(f):
        return lambda t: jax.jvp(jax.grad(f), (t,), (1.0,))

    starts = np.stack([np.eye(4)[0], np.ones(4), np.eye(4)[2]])
    both = jax.jit(jax.vmap(lambda x0: two_orders(lambda t: found(t, x0))(0.1)))(starts)
    np.testing.assert_allclose(np.array(both)[:, ::2].T, [two_orders(exact)(0.1)] * 2, rtol=1e-8)
    assert np.isnan(both[0][1])


@pytest.mark.parametrize("kind", ["root", "constrained"])
def test_derivatives_after_several_charts(kind):
    def solve(angle):
        target = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        if kind == "root":
            return root(lambda x: x - target, [1.0, 0], manifold=Sphere()).x
        return minimize(
            lambda x: -x @ target, [1.0, 0], manifold=Sphere(), inequality=lambda x: 2 - x[0]
        ).x

    np.testing.assert_allclose(jax.jacrev(solve)(3.0), [-np.sin(3), np.cos(3)], atol=1e-9)


SOLVES = {
    "newton": functools.partial(minimize, far_side, FAR, **ON_SPHERE),
    "secant": functools.partial(minimize, far_side, FAR, **ON_SPHERE, method=trjax.LBFGS()),
    "fit": functools.partial(least_squares, misalignment, np.eye(7)[6], manifold=Pose()),
    "interior": functools.partial(minimize, far_side, FAR, **ON_SPHERE, **CONSTRAINED["equality"]),
    "root": functools.partial(
        root, lambda x: x - np.array([-0.8, 0.6]), np.eye(2)[0], manifold=Sphere()
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_in_pieces_is_the_whole_one(name, tmp_path):
    solve = SOLVES[name]
    blank = trjax.blank_state(solve)
    state = solve(max_steps=2, state=blank).state
    eqx.tree_serialise_leaves(tmp_path / "state", state)
    state = eqx.tree_deserialise_leaves(tmp_path / "state", blank)
    for _ in range(4):
        piece = solve(max_steps=1, state=pickle.loads(pickle.dumps(state)))
        state = piece.state
    for a, b in zip(*map(jax.tree.leaves, (piece.x, solve(max_steps=6).x)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_a_state_can_be_moved_and_a_callback_sees_points():
    seen, state = [], SOLVES["newton"](max_steps=2).state
    moved = {"way": np.array([0.6, 0, 0.8]), "length": 3.0}
    np.testing.assert_allclose(
        SOLVES["newton"](state=state.moved_to(moved), max_steps=0).x["way"], moved["way"]
    )
    solution = SOLVES["newton"](callback=lambda snapshot: seen.append(snapshot.x["way"]))
    np.testing.assert_allclose(np.linalg.norm(seen, axis=1), 1)
    np.testing.assert_allclose(seen[-1], solution.x["way"], atol=1e-12)


def test_the_covariance_of_a_direction_lies_across_it():
    data = np.array([0.6, 0, 0.8]) + 0.01 * RNG.normal(size=(25, 3))

    def residual(x):
        return (x["way"][None] - data) / 0.01

    solution = least_squares(residual, FAR, **ON_SPHERE, covariance="absolute")
    way = solution.x["way"]
    expected = 0.01**2 / 25 * (np.eye(3) - np.outer(way, way))
    np.testing.assert_allclose(solution.covariance[1:, 1:], expected, atol=1e-15)
    np.testing.assert_allclose(solution.standard_errors["way"] ** 2, np.diag(expected), atol=1e-15)
    assert solution.standard_errors["length"] == np.inf


def test_direct_steps_synchronise_a_ring_of_rotations():
    size = 120
    truth = SciPyRotation.from_rotvec(np.cumsum(RNG.normal(0, 0.3, (size, 3)), 0))
    first = np.tile(np.arange(size), 2)
    second = (first + np.repeat([1, 7], size)) % size
    seen = (truth[first].inv() * truth[second]).as_matrix()
    start = (truth * SciPyRotation.from_rotvec(RNG.normal(0, 0.3, (size, 3)))).as_matrix()

    def residual(r):
        return r[first] @ seen - r[second], r[0] - truth[0].as_matrix()

    pattern = trjax.find_sparsity(residual, start, manifold=Rotation())
    assert pattern.shape == (18 * size + 9, 3 * size)
    newton = trjax.Newton(sparsity="auto")
    for method in (None, trjax.GaussNewton(sparsity=pattern), newton):
        solution = least_squares(residual, start, manifold=Rotation(), method=method)
        assert solution.success and solution.stats.subproblem_iters < 40
        np.testing.assert_allclose(solution.x, truth.as_matrix(), atol=1e-9)
