"""A short tour: `python -m trjax`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import trjax


def show(title: str, function: Callable[..., Any], *args: Any) -> Any:
    start = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    compile_time = time.perf_counter() - start
    jax.block_until_ready(program(*args))
    start = time.perf_counter()
    result = jax.block_until_ready(program(*args))
    run_time = time.perf_counter() - start
    print(f"\n{title}\n  compile time {compile_time:.2f} s, run time {1e3 * run_time:.2f} ms")
    return result


def large_problem() -> None:
    def rosenbrock_pairs(x: Array) -> Array:
        return jnp.sum(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    x0 = np.stack([np.linspace(-1.3, -1.1, 5000), np.ones(5000)])
    title = "Minimise the extended Rosenbrock function of 10,000 variables"
    sol = show(title, lambda x0: trjax.minimize(rosenbrock_pairs, x0), x0)
    print(
        f"  {trjax.Status(int(sol.status)).name} in {sol.stats.steps} steps: "
        f"value {sol.value:.1e}, largest error in x {jnp.max(jnp.abs(sol.x - 1)):.1e}"
    )


def batch_of_subproblems() -> None:
    rng = np.random.default_rng(0)
    hessians, grads = rng.standard_normal((10_000, 8, 8)), rng.standard_normal((10_000, 8))
    solve = jax.vmap(lambda hessian, grad: trjax.solve_subproblem(hessian, grad, 1.0))
    steps = show("Solve 10,000 indefinite subproblems of 8 variables", solve, hessians, grads)
    print(f"  {steps.success.sum()} solved, mean model value {steps.value.mean():.4f}")


def derivative() -> None:
    def argmin(theta: Array) -> Array:
        return trjax.minimize(lambda x: jnp.exp(x) - theta * x, 0.0).x

    title = "Differentiate x(t) = argmin exp(x) - tx at t = 4"
    x, slope = show(title, jax.value_and_grad(argmin), 4.0)
    print(f"  x = {x:.6f} (ln 4 = {np.log(4):.6f}), dx/dt = {slope:.6f} (exactly 0.25)")


if __name__ == "__main__":
    device = jax.devices()[0]
    print(f"trjax on JAX {jax.__version__}, device {device} ({device.device_kind}), ", end="")
    print(jnp.result_type(float))
    large_problem()
    batch_of_subproblems()
    derivative()
