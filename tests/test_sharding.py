"""Sharded parameters, data and batches, on four host devices and on two processes."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import trjax

pytestmark = pytest.mark.slow


def sharded(values, axis_type=AxisType.Auto):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(axis_type,))
    return jax.device_put(values, NamedSharding(mesh, PartitionSpec("d")))


def fun(x, target):
    return jnp.sum(jnp.cosh(x["w"] - target)) + (x["b"] - jnp.mean(x["w"])) ** 2


def run_without_gathering(function, *args):
    program = jax.jit(function).lower(*args).compile()
    assert "all-gather" not in program.as_text()
    return program(*args)


TARGET = np.linspace(1, 2, 2048).reshape(512, 4)


@pytest.mark.parametrize(
    ("options", "axis_type"),
    [
        ({}, AxisType.Auto),
        pytest.param({}, AxisType.Explicit, marks=pytest.mark.quick),
        ({"gtol": 1e-12}, AxisType.Explicit),
        ({"method": trjax.Newton(trjax.GLTR())}, AxisType.Auto),
        ({"method": trjax.Newton(trjax.IPSSM())}, AxisType.Auto),
        ({"method": trjax.LBFGS()}, AxisType.Explicit),
        ({"method": trjax.LSR1(), "bounds": (0, 9)}, AxisType.Auto),
    ],
    ids=str,
)
def test_sharded_parameters(options, axis_type):
    target = sharded(TARGET, axis_type)
    x0 = {"w": sharded(0 * TARGET, axis_type), "b": jnp.zeros(())}
    sol = run_without_gathering(lambda x, t: trjax.minimize(fun, x, t, **options), x0, target)
    assert sol.success and sol.x["w"].sharding.is_equivalent_to(target.sharding, 2)
    assert_allclose(sol.x["w"], TARGET, 1e-11)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_sharded_batches_and_data(axis_type):
    def fit(y):
        return trjax.least_squares(lambda c: jnp.exp(c) - y, 0.0)

    data = sharded(TARGET, axis_type)
    solve = jax.vmap(lambda y: fit(y).x)
    if axis_type == AxisType.Explicit:
        # JAX can't batch any `while_loop` along an explicit axis.
        solve = jax.sharding.auto_axes(solve, out_sharding=data.sharding)
    batch = jax.jit(solve)(data)
    assert batch.sharding.is_equivalent_to(data.sharding, 1)
    assert_allclose(batch, np.log(TARGET.mean(1)), 1e-12)
    pooled = run_without_gathering(
        lambda y: trjax.minimize(lambda c: jnp.sum((jnp.exp(c) - y) ** 2), 0.0), data
    )
    assert_allclose(pooled.x, np.log(1.5), 1e-12)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_an_optax_update_keeps_the_sharding(axis_type):
    optimiser, target = trjax.optax.trust_region(trjax.LBFGS()), sharded(TARGET, axis_type)
    params = {"w": sharded(0 * TARGET, axis_type), "b": jnp.zeros(())}

    def update(params, state, target):
        value, grad = jax.value_and_grad(fun)(params, target)
        return optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, target=target
        )

    updates, state = run_without_gathering(update, params, optimiser.init(params), target)
    assert state.ratio > 0 and updates["w"].sharding.is_equivalent_to(target.sharding, 2)
    assert all(leaf.size < 2048 or not leaf.sharding.is_fully_replicated for leaf in state.memory)


@pytest.mark.parametrize(("method", "most"), [(trjax.Newton(), 30), (trjax.LBFGS(), 20)], ids=repr)
def test_the_number_of_collectives_in_the_program(method, most):
    def solve(x, target):
        return trjax.minimize(
            lambda x: jnp.sum(jnp.cosh(x - target)), x, method=method, gtol=1e-9
        ).x

    text = jax.jit(solve).lower(sharded(0 * TARGET), sharded(TARGET)).compile().as_text()
    assert 0 < len(re.findall(r" all-reduce(?:-start)?\(", text)) <= most


WORKER = """
import sys
import jax, jax.numpy as jnp, numpy as np
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import trjax

mesh = jax.make_mesh((2,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
sharding = jax.NamedSharding(mesh, jax.P("d"))
values = np.linspace(1, 2, 2000, dtype="float32")
target = jax.make_array_from_callback(values.shape, sharding, values.__getitem__)
fun = lambda x, t: jnp.sum(jnp.cosh(x - t))
sol = trjax.minimize(fun, 0 * target, target, method=trjax.LBFGS())
print(bool(sol.success), bool(jnp.max(abs(sol.x - target)) < 1e-5), sol.x.is_fully_addressable)
"""


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank)],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all(output.rstrip().endswith("True True False") for output in outputs), outputs


def test_solves_inside_shard_map():
    """Each shard has a problem of its own, and then all share one."""
    mesh = jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Auto,))

    def means(data, weight):
        own = trjax.least_squares(lambda x: x - weight * data, 0.0, gtol=1e-10)
        shared = trjax.minimize(
            lambda x: jax.lax.psum(jnp.sum((x - data) ** 2), "data"), 0.0, gtol=1e-10
        )
        return own.x[None], shared.x

    split = jax.shard_map(
        means, mesh=mesh, in_specs=(jax.P("data"), jax.P()), out_specs=(jax.P("data"), jax.P())
    )
    data = jnp.arange(8.0)
    (own, shared), (slopes, _) = jax.jvp(jax.jit(lambda w: split(data, w)), (2.0,), (1.0,))
    np.testing.assert_allclose([*own, *slopes, shared], [1, 5, 9, 13, 0.5, 2.5, 4.5, 6.5, 3.5])
