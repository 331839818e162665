"""Pymanopt gets NumPy and derivatives by hand, and then the same JAX function as trjax."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt

import trjax
from benchmarks.harness.markdown import duration
from benchmarks.harness.timing import best_of, compile_ahead, dispatch_synchronously
from benchmarks.problems.manifolds.problems import PROBLEMS, Problem

HEADER = (
    *("Problem", "trjax", "Speed-up over NumPy by hand", "Over jitted JAX"),
    *("Steps", "Pymanopt's", "Error in the value", "Pymanopt's", "Compilation"),
)
_ROUNDS = 5


def _peer(problem: Problem, cost: Any, gradient: Any, hessian: Any, data: Any) -> Any:
    manifold = problem.peers_manifold
    wrap = pymanopt.function.numpy(manifold)
    posed = pymanopt.Problem(
        manifold,
        wrap(lambda x: float(cost(x, data))),
        euclidean_gradient=wrap(lambda x: np.asarray(gradient(x, data))),
        euclidean_hessian=wrap(lambda x, v: np.asarray(hessian(x, v, data))),
    )
    solver = pymanopt.optimizers.TrustRegions(verbosity=0)
    return lambda: solver.run(posed, initial_point=problem.start)


def row(name: str) -> list[Any]:
    dispatch_synchronously()
    problem = PROBLEMS[name]()
    cost, inputs = functools.partial(problem.cost, jnp), jax.device_put(problem[2:4])

    def hessian(x: Any, v: Any, data: Any) -> Any:
        return jax.jvp(lambda x: jax.grad(cost)(x, data), (x,), (v,))[1]

    solve = functools.partial(trjax.minimize, cost, manifold=problem.manifold)
    program = compile_ahead(solve, *inputs)
    calls = [
        lambda: program.call(*inputs),
        _peer(problem, functools.partial(problem.cost, np), *problem[5:7], problem.data),
        _peer(problem, *map(jax.jit, (cost, jax.grad(cost), hessian)), inputs[1]),
    ]
    rounds = [[best_of(call, repeats=2) for call in calls] for _ in range(_ROUNDS)]
    (ours, seconds), *peers = (
        min(runs, key=lambda run: run[1]) for runs in zip(*rounds, strict=True)
    )
    assert ours.success
    theirs = peers[0][0]
    return [
        *(name, duration(seconds), *(f"{time / seconds:.1f}" for _, time in peers)),
        *(int(ours.stats.steps), theirs.iterations),
        *(f"{abs(value / problem.least - 1):.0e}" for value in (ours.value, theirs.cost)),
        duration(program.seconds),
    ]
