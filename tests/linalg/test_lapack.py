"""No batched call of LAPACK is large enough for jaxlib to share it out, which can deadlock."""

import math
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import trjax
from tests.as_users import jobs
from trjax._linalg import lapack, turns

affected = pytest.mark.skipif(not turns.MAY_DEADLOCK, reason="This jaxlib can't deadlock.")
WEIGHTS = {
    "potrf": 1 / 3,
    "getrf": 1,
    "trsm": 1,
    "sytrd": 4 / 3,
    "geqrf": 2,
    "orgqr": 2,
    "syevd": 5,
    "gesdd": 10,
}
"""What jaxlib 0.10.2 counts, as measured from the sizes at which it starts to use its threads."""


def shared_out(function, *args):
    """The calls that jaxlib would hand to its threads, by the work that it counts."""
    text, found = jax.jit(function).lower(*args).as_text(), []
    calls = re.findall(r"custom_call @lapack_\w(\w+)_ffi.*?: \((.*?)\) ->", text)
    assert calls
    for name, operands in calls:
        shapes = [[*map(int, s.split("x"))] for s in re.findall(r"<([\dx]+)x[a-z]", operands)]
        *lanes, rows, columns = shapes[0]
        work = WEIGHTS[name] * rows * columns * min(rows, columns)
        if name == "trsm":
            work = rows * math.prod(shapes[1][-2:])
        if math.prod(lanes) > max(1, 200_000 / work):
            found.append((name, shapes))
    return found


@pytest.mark.quick
def test_every_routine_is_called_through_one_module():
    direct = re.compile(r"(lax|jnp|jax\.scipy)\.linalg\b(?!\.norm| import block_diag)")
    for path in pathlib.Path(trjax.__file__).parent.rglob("*.py"):
        assert path.name == "lapack.py" or not direct.search(path.read_text("utf-8")), path


@pytest.mark.quick
def test_other_versions_pay_nothing():
    assert (lapack.cholesky is lax.linalg.cholesky) != turns.MAY_DEADLOCK


@affected
@pytest.mark.parametrize("name", jobs.JOBS)
def test_the_main_jobs_and_their_derivatives(name):
    assert not shared_out(jobs.two_batches(jobs.JOBS[name][0]), jobs.HESSIANS, jobs.VECTORS)


def through(library):
    def total(matrix, rhs):
        definite = matrix @ matrix.T + jnp.eye(len(matrix))
        factor = library.cholesky(definite)
        parts = [
            library.triangular_solve(factor, rhs[:, None], left_side=True, lower=True),
            library.lu_solve(*library.lu_factor(definite), rhs),
            library.inv(definite),
            library.eigh(definite)[1],
            library.qr(definite, mode="r"),
        ]
        return sum(jnp.sum(jnp.sin(part)) for part in parts)

    return total


class Plain:
    cholesky, triangular_solve, eigh = (
        lax.linalg.cholesky,
        lax.linalg.triangular_solve,
        lax.linalg.eigh,
    )
    lu_factor, inv, qr = jax.scipy.linalg.lu_factor, jnp.linalg.inv, jnp.linalg.qr

    def lu_solve(factors, pivots, rhs):
        return jax.scipy.linalg.lu_solve((factors, pivots), rhs)


def gradient(f):
    return jax.grad(f, (0, 1))


def curvature(f):
    return lambda *x: jax.jvp(gradient(f), x, x)[1]


@affected
@pytest.mark.parametrize(
    ("transform", "axes"),
    [(gradient, (0, 0)), (gradient, (None, 0)), (gradient, (0, None)), (curvature, (0, 0))],
)
def test_values_and_derivatives_are_those_of_each_lane_alone(transform, axes):
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(3, 37, 9, 9)), rng.normal(size=(3, 37, 9))
    args = [x if axis == 0 else x[:, 0] for x, axis in zip(whole, axes, strict=True)]
    batch = jax.vmap(jax.vmap(transform(through(lapack)), axes))
    found, alone = jax.jit(batch)(*args), jax.jit(transform(through(Plain)))
    assert not shared_out(batch, *args)
    for i, j in [(0, 0), (1, 20), (2, 36)]:
        lane = [x[i, j] if axis == 0 else x[i] for x, axis in zip(args, axes, strict=True)]
        for part, expected in zip(found, alone(*lane), strict=True):
            assert_allclose(part[i, j], expected, rtol=1e-9, atol=1e-9)


@affected
def test_a_sharded_batch_of_small_matrices_stays_sharded():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    matrices = jax.device_put(jobs.HESSIANS[:, :8, :8], jax.NamedSharding(mesh, jax.P("d")))
    factor = jax.vmap(lapack.cholesky)
    by_shards = jax.shard_map(factor, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    for function in map(jax.jit, (factor, by_shards)):
        assert "all-gather" not in function.lower(matrices).compile().as_text()
        assert_allclose(function(matrices), np.linalg.cholesky(matrices), atol=1e-12)
