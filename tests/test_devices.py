"""Promises about devices that can be checked without them."""

import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import trjax
from tests.problems import rosenbrock

SOLVERS = [trjax.MoreSorensen(), trjax.GLTR(), trjax.Steihaug(), trjax.Dogleg()]


def check_lowering(function, *args):
    with jax.enable_x64(False):
        for platform in ("cuda", "tpu"):
            text = jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()
            assert "callback" not in text and "f64" not in text
            for line in text.splitlines():
                # JAX's own TPU kernels set their precision; ours must too.
                assert "dot_general" not in line or "HIGHEST" in line, line


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
def test_lowers_for_accelerators(solver):
    def both(hessian, x):
        step = trjax.solve_subproblem(hessian, x, 1.0, solver=solver, norm=hessian)
        return trjax.minimize(rosenbrock, step.p, method=trjax.Newton(solver)).x

    check_lowering(both, np.eye(5, dtype="float32"), np.ones(5, "float32"))


@pytest.mark.quick
def test_derivatives_lower_for_accelerators():
    def both(theta):
        x = trjax.minimize(lambda x: rosenbrock(x * theta), jnp.zeros(5)).x
        return trjax.solve_subproblem(jnp.eye(5), x, 1.0).p.sum()

    check_lowering(jax.grad(both), np.float32(2))


@pytest.mark.parametrize("method", [trjax.Newton(), trjax.Newton(trjax.GLTR())], ids=repr)
def test_large_problems_stay_sharded(method):
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("d",)), PartitionSpec("d"))
    target = jax.device_put(np.linspace(1, 2, 2048).reshape(512, 4), sharding)

    def fun(x, target):
        return jnp.sum(jnp.cosh(x["w"] - target)) + (x["b"] - jnp.mean(x["w"])) ** 2

    solve = jax.jit(lambda x, target: trjax.minimize(fun, x, target, method=method))
    x0 = {"w": jnp.zeros_like(target), "b": jnp.zeros(())}
    program = solve.lower(x0, target).compile()
    sol = program(x0, target)
    assert len(jax.devices()) == 4 and "all-gather" not in program.as_text()
    assert sol.success and sol.x["w"].sharding.is_equivalent_to(sharding, 2)
    assert_allclose(sol.x["w"], target, 1e-12)


def test_no_private_interfaces_or_configuration():
    for path in pathlib.Path(trjax.__file__).parent.rglob("*.py"):
        assert not re.search(r"\._src|\.internal\b|config\.update", path.read_text()), path


def test_import_starts_no_backend():
    # Setting the number of devices fails once a backend exists.
    script = (
        "import trjax, jax; jax.config.update('jax_num_cpu_devices', 3); print(len(jax.devices()))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert output.stdout.strip() == "3", output.stderr
