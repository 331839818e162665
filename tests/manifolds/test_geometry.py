"""Each manifold's retraction, against its definition, and what a call refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation as SciPyRotation

import trjax
from trjax import Status, minimize
from trjax.manifolds import Pose, PositiveDefinite, Retraction, Rotation, Simplex, Sphere, Stiefel

RNG = np.random.default_rng(0)
TURN = SciPyRotation.from_rotvec([2.0, -1, 0.5])
PLACE = np.array([3.0, -20, 1])
FRAME = np.linalg.qr(RNG.normal(size=(6, 6)))[0]


def homogeneous(turn, place):
    return np.block([[turn, place[:, None]], [0 * place, 1]])


def planar(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


POINTS = {
    "sphere": (Sphere(), FRAME[0]),
    "south pole": (Sphere(), -np.eye(4)[0]),
    "stiefel": (Stiefel(), FRAME[:, :3]),
    "stiefel at its poles": (Stiefel(), -np.eye(5)[:, [1, 0]]),
    "orthogonal": (Stiefel(), FRAME),
    "quaternion": (Rotation(), TURN.as_quat()),
    "planar rotation": (Rotation(), planar(2)),
    "rotation": (Rotation(), TURN.as_matrix()),
    "rotation of 6": (Rotation(), FRAME @ FRAME),
    "planar pose": (Pose(), np.array([3.0, 1, 2])),
    "pose": (Pose(), np.append(PLACE, TURN.as_quat())),
    "planar pose matrix": (Pose("matrix"), homogeneous(planar(2), PLACE[:2])),
    "pose matrix": (Pose(), homogeneous(TURN.as_matrix(), PLACE)),
    "definite": (PositiveDefinite(), FRAME[:3] @ np.diag(np.arange(1, 7)) @ FRAME[:3].T),
    "simplex": (Simplex(), np.array([0.1, 0.6, 0.1, 0.2])),
}


@pytest.mark.parametrize("name", POINTS)
def test_a_retraction_stays_on_its_manifold_and_spans_it(name):
    manifold, point = POINTS[name]
    zero = np.zeros(manifold.dimension(point.shape))
    step = RNG.uniform(0, 1, len(zero))

    @jax.jit
    def measure(point):
        slopes = jax.jacfwd(lambda v: manifold.retract(point, v).ravel())(zero)
        moved = manifold.retract(point, step)
        return manifold.retract(point, zero), slopes, manifold.distance(moved)

    same, slopes, distance = measure(point)
    np.testing.assert_allclose(same, point, atol=1e-14)
    assert distance < 1e-14 and np.linalg.cond(slopes) < 10
    if isinstance(manifold, Sphere | Stiefel):
        np.testing.assert_allclose(slopes.T @ slopes, np.eye(len(zero)), atol=1e-14)


@pytest.mark.parametrize("name", POINTS)
def test_the_cheap_form_differs_only_by_a_bend_within_the_manifold(name):
    manifold, point = POINTS[name]
    way = RNG.uniform(0, 1, manifold.dimension(point.shape))

    @jax.jit
    def measure(point):
        origin = manifold.origin(point)

        def gap(t):
            given = point, origin, origin + t * way
            return (manifold.point_near(*given) - manifold.point_at(*given)).ravel()

        tangents = jax.jacfwd(lambda v: manifold.retract(point, v).ravel())(0 * way)
        return gap(0.0), jax.jacfwd(gap)(0.0), jax.hessian(gap)(0.0), tangents

    *first, bend, tangents = measure(point)
    np.testing.assert_allclose(first, 0, atol=1e-13)
    np.testing.assert_allclose(tangents @ np.linalg.lstsq(tangents, bend)[0], bend, atol=1e-12)


def test_a_huge_step_leaves_the_columns_orthonormal_in_float32():
    step = np.append(np.zeros(3), np.full(9, 1e4)).astype("float32")
    moved = Stiefel().retract(jnp.asarray(FRAME[:, :3], "float32"), jnp.asarray(step))
    assert Stiefel().distance(moved) < 1e-4


def test_the_first_step_turns_no_point_by_much():
    """Half way between the poles the curvature is nil."""
    start = np.array([1, 1.001]) / 2**0.5
    solution = minimize(lambda x: x[0] ** 2, start, manifold=Sphere(), history=2)
    assert solution.success and solution.history.radius[1] == pytest.approx(1)


@pytest.mark.parametrize("size", [1e-9, 0.2, 0.21, 2])
def test_a_pose_moves_by_the_exponential_in_every_form(size):
    v = size * np.array([1.0, 2, -3, 2, -1, 0.8])
    skew = np.cross(np.eye(3), v[3:])
    start = homogeneous(TURN.as_matrix(), PLACE)
    expected = start @ scipy.linalg.expm(np.block([[skew, v[:3, None]], [np.zeros(4)]]))
    np.testing.assert_allclose(Pose().retract(jnp.array(start), v), expected, atol=1e-13)
    for first in (False, True):
        start = jnp.append(PLACE, TURN.as_quat(scalar_first=first))
        found = np.array(Pose(scalar_first=first).retract(start, jnp.array(v)))
        turn = SciPyRotation.from_quat(found[3:], scalar_first=first).as_matrix()
        np.testing.assert_allclose(homogeneous(turn, found[:3]), expected, atol=1e-13)

    start = homogeneous(planar(2), PLACE[:2])
    expected = start @ scipy.linalg.expm([[0, -v[2], v[0]], [v[2], 0, v[1]], [0, 0, 0]])
    np.testing.assert_allclose(Pose().retract(jnp.array(start), v[:3]), expected, atol=1e-13)
    found = np.array(Pose().retract(jnp.append(PLACE[:2], 2), jnp.array(v[:3])))
    np.testing.assert_allclose(homogeneous(planar(found[2]), found[:2]), expected, atol=1e-13)


def total(x):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("manifold", "x0"),
    [
        (Sphere(), np.ones(3)),
        (Sphere(), np.zeros(3)),
        (Stiefel(), np.zeros((3, 2))),
        (Rotation(), np.diag([1.0, 1, -1])),
        (Pose(), np.zeros(7)),
        (Pose(), np.diag([1.0, 1, 1, 0])),
        (PositiveDefinite(), np.array([[1.0, 2], [2, 1]])),
        (PositiveDefinite(), np.array([[1.0, 0.5], [0, 1]])),
        (Simplex(), np.array([1.5, -0.5])),
        (Retraction(lambda x, v: (x + v[0] * x[::-1]) / jnp.linalg.norm(x), 1), np.ones(2)),
    ],
)
def test_a_far_start_is_an_error_that_names_it_or_under_jit_a_status(manifold, x0):
    def solve(x0):
        return minimize(total, {"a": 1.0, "b": x0}, manifold={"b": manifold}, gtol=0, max_steps=0)

    for call in (solve, lambda x0: jax.jit(lambda: solve(x0))()):
        with pytest.raises(ValueError, match=r"`x0\['b'\]` is far from its manifold"):
            call(x0)
    solution = jax.jit(solve)(x0)
    assert solution.status == Status.INVALID_INPUT and np.array_equal(solution.x["b"], x0)


def test_the_point_at_fault_is_named_and_a_near_one_is_projected():
    x0 = np.array([[0.6, 0.81], [2.0, 0]])
    with pytest.raises(ValueError, match=r"`x0\[1\]` is far"):
        minimize(total, x0, manifold=Sphere())
    found = minimize(total, x0[0], manifold=Sphere, max_steps=0).x
    np.testing.assert_allclose(found, x0[0] / np.linalg.norm(x0[0]), rtol=1e-15)
    near = FRAME[:, :2] + 0.01
    found = minimize(total, near, manifold=Stiefel(), max_steps=0).x
    np.testing.assert_allclose(found, scipy.linalg.polar(near)[0], atol=1e-15)
    assert minimize(total, [np.nan, 1], manifold=Sphere()).status == Status.NONFINITE


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        (np.eye(4), {"manifold": Rotation()}, "either would fit"),
        (np.eye(3), {"manifold": Pose()}, "either would fit"),
        (np.ones(6), {"manifold": Pose()}, r"`x0` has shape \(6,\), and `Pose` needs"),
        (np.eye(2, 3), {"manifold": Stiefel()}, "n ≥ p"),
        (1.0, {"manifold": Sphere()}, "a last axis"),
        (np.array([1j, 0]), {"manifold": Sphere()}, "complex"),
        ([1, 0], {"manifold": "sphere"}, "trjax.manifolds"),
        ([1, 0], {"manifold": jnp.add}, "Retraction"),
        ({"a": [1, 0]}, {"manifold": {"b": Sphere()}}, "prefix"),
        ([1, 0], {"manifold": Sphere(), "bounds": (0, None)}, "can't have `bounds`"),
        ([1, 0], {"manifold": Simplex(), "line_search": True}, "would leave"),
        ([1, 0], {"manifold": Retraction(lambda x, v: v, 1)}, "must return one point"),
    ],
)
def test_misuse_is_refused(x0, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(total, x0, **options)


def test_a_state_must_have_had_the_same_manifolds():
    x0 = np.array([0.6, 0.8])
    plain, round_ = (minimize(total, x0, manifold=m, max_steps=0).state for m in (None, Sphere()))
    for state, manifold in ((plain, Sphere()), (round_, None)):
        with pytest.raises(ValueError, match="doesn't fit"):
            minimize(total, x0, manifold=manifold, state=state)
    assert isinstance(round_, trjax.State)
