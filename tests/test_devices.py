"""Promises about devices that can be checked without them."""

import gc
import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import trjax
from tests.problems import rosenbrock
from tests.sparsity.graphs import scene
from trjax.manifolds import Pose, PositiveDefinite, Rotation, Simplex, Sphere, Stiefel
from trjax.optax import minibatch

pytestmark = pytest.mark.slow

SOLVERS = [
    trjax.MoreSorensen(),
    trjax.GLTR(),
    trjax.Steihaug(),
    trjax.Dogleg(),
    trjax.IPSSM(),
    trjax.CGPC(),
]


def check_lowering(function, *args):
    with jax.enable_x64(False):
        for platform in ("cpu", "cuda", "tpu"):
            # Unlike plain lowering, this also refuses any custom call that isn't stable.
            leaves = jax.jit(lambda *args: jax.tree.leaves(function(*args)))
            text = jax.export.export(leaves, platforms=[platform])(*args).mlir_module()
            text = re.sub(r"(?m)^#loc.*$", "", text)  # Names of files and functions.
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


def low_rank_step(x):
    hessian = trjax.LowRank(x, x[:, None], -x[:1])
    return trjax.solve_subproblem(
        hessian, x, 1.0, norm=trjax.LowRank(x, x[:, None], x[:1]), equality=x
    ).p


def sparse_identity(size):
    return scipy.sparse.eye_array(size, dtype="float32")


def penalty_step(x, as_matrix, **options):
    penalty = trjax.Penalty(as_matrix(len(x)), as_matrix(len(x))[:3], x[:3], 1e-6)
    return trjax.solve_subproblem(penalty, x, 1.0, solver=trjax.PenaltyExact(**options)).p


def long_chain(x):
    start = jnp.tile(x, 60)
    return trjax.minimize(rosenbrock, start, equality=lambda x: jnp.diff(x**2)[9:], gtol=1e-3).x


def preconditioned(x, **pattern):
    solver = trjax.Steihaug(preconditioner=trjax.IncompleteCholesky(**pattern))
    return trjax.minimize(rosenbrock, x, method=trjax.Newton(solver), line_search=True).x


def minibatch_step(x):
    optimiser, (value, grad) = minibatch(total_steps=500), jax.value_and_grad(rosenbrock)(x)
    return optimiser.update(grad, optimiser.init(x), x, value=value, value_fn=rosenbrock)


def on_manifolds(x):
    kinds = [Sphere(), Stiefel(), Rotation("matrix"), Pose(), PositiveDefinite(), Simplex()]
    eye = x[0] * jnp.eye(7, dtype=x.dtype)
    start = [eye[0], eye[:, :2], eye[:4, :4], eye[6], eye[:2, :2], eye[0]]
    return trjax.minimize(lambda x: sum(map(jnp.sum, x)), start, manifold=kinds).x


def bundle_and_marginals(x):
    with jax.ensure_compile_time_eval():
        residual, _, start, pixels = scene(800)
    start, pixels = jax.tree.map(lambda part: x[0] * part.astype("float32"), (start, pixels))
    loss = trjax.Loss("huber", axis=-1)
    found = trjax.least_squares(residual, start, pixels, loss=loss, ftol=1e-6, gtol=0).x
    return trjax.marginal(residual, found, pixels, of=lambda x: x["points"])[:, 0]


def after_a_fit(x):
    sol = trjax.minimize(rosenbrock, x, fixed=np.arange(5) == 1, covariance=True, gtol=1e-3)
    return trjax.profile(rosenbrock, sol).upper + trjax.propagate(jnp.exp, sol)[1]


PROGRAMS = {
    "profile": after_a_fit,
    "l1": lambda x: trjax.least_squares(jnp.sin, x, l1=0.1).x,
    "low rank": low_rank_step,
    "band": lambda x: preconditioned(x, bandwidth=1),
    "pattern": lambda x: preconditioned(x, sparsity=np.eye(5, k=2)),
    "matrix-free": lambda x: trjax.minimize(rosenbrock, jnp.tile(x, 200), gtol=1e-3).x,
    "sparse": lambda x: trjax.minimize(rosenbrock, jnp.tile(x, 300), gtol=1e-3).x,
    "sparse fit": lambda x: trjax.least_squares(lambda x: jnp.diff(x**2), jnp.tile(x, 50)).x,
    "dense fit": lambda x: (
        trjax.least_squares(lambda x: jnp.tanh(jnp.ones((210, 250)) @ x), jnp.tile(x, 50)).x
    ),
    "manifolds": on_manifolds,
    "constrained on a sphere": lambda x: (
        trjax.minimize(rosenbrock, x / 5**0.5, manifold=Sphere(), inequality=lambda x: x[0]).x
    ),
    "bundle": bundle_and_marginals,
    "minibatch": minibatch_step,
    "forty": lambda x: trjax.minimize(rosenbrock, jnp.tile(x, 8)).x,
    "root": lambda x: trjax.root(lambda x: x**3 + x[::-1] - 1, x).x,
    "sparse step": lambda x: trjax.solve_subproblem(sparse_identity(100), jnp.tile(x, 20), 1.0).p,
    "sparse penalty": lambda x: penalty_step(jnp.tile(x, 20), lambda n: sparse_identity(n).tocsr()),
    "published penalty": lambda x: penalty_step(
        x, lambda n: np.eye(n, dtype="float32"), as_published=True
    ),
    "long chain": long_chain,
    "large BFGS": lambda x: trjax.minimize(rosenbrock, jnp.tile(x, 41), method=trjax.BFGS()).x,
    "own products": lambda x: trjax.minimize(lambda x: jnp.cosh(x @ x), x).x,
    "own residual": lambda x: trjax.least_squares(lambda x: x @ x, x).x,
    "own Hessian": lambda x: trjax.solve_subproblem(lambda v: jnp.eye(5) @ v, x, 1.0).p,
    "LMBFGS": lambda x: trjax.minimize(rosenbrock, x, method=trjax.LMBFGS()).x,
    "LSR1": lambda x: trjax.minimize(rosenbrock, x, method=trjax.LSR1(), bounds=(0, 2)).x,
    "BFGS": lambda x: trjax.minimize(rosenbrock, x, method=trjax.BFGS()).x,
    "barrier": lambda x: (
        trjax.minimize(rosenbrock, x, method=trjax.ModifiedBarrier(), bounds=(0, 2)).x
    ),
    "constraints": lambda x: trjax.minimize(rosenbrock, x, equality=jnp.sum).x,
    "fits": jax.vmap(
        lambda x: trjax.least_squares(jnp.sin, x, loss="huber", covariance=True).covariance
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_other_method_lowers_for_accelerators(name):
    check_lowering(PROGRAMS[name], np.ones((20, 5) if name == "fits" else 5, "float32"))


def large_sparse_step(x):
    return trjax.solve_subproblem(sparse_identity(2000), jnp.tile(x, 400), 1.0).p


@pytest.mark.parametrize(
    ("program", "shape"),
    [
        (large_sparse_step, 5),
        (lambda x: trjax.solve_subproblem(trjax.LowRank(x, x[:, None], -x[:1]), x, 1.0).p, 9000),
        (jax.vmap(lambda x: trjax.least_squares(jnp.sin, x).x), (200, 3)),
        (jax.vmap(lambda h: trjax.solve_subproblem(h, h[0], 1.0).p), (200, 40, 40)),
    ],
    ids=["sparse", "low rank", "fits", "dense"],
)
def test_the_paths_for_large_inputs_on_one_device_lower_too(program, shape, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    check_lowering(program, np.ones(shape, "float32"))


def for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_a_batch_of_exact_steps_stays_batched_on_cuda():
    def step(hessian):
        return trjax.solve_subproblem(hessian, hessian[0], 1.0).p

    assert "sytrd" in for_cuda(step, np.eye(40))
    assert "sytrd" not in for_cuda(jax.vmap(step), np.ones((3, 40, 40)))


def test_a_batch_of_fits_stays_batched_on_cuda():
    def fit(matrix):
        return trjax.least_squares(lambda x: matrix @ x - 1, jnp.zeros(40), gtol=1e-9).x

    assert "gesvd" in for_cuda(fit, np.ones((50, 40)))
    assert "gesvd" not in for_cuda(jax.vmap(fit), np.ones((16, 50, 40)))


def test_an_equality_has_no_square_of_the_variables_on_cuda():
    def step(row):
        return trjax.solve_subproblem(lambda v: v, row**2, 1.0, equality=row).p

    assert "777x777" not in for_cuda(step, np.ones(777))


def test_a_covariance_has_no_square_of_the_rows_on_cuda():
    def covariance(data):
        fit = trjax.least_squares(lambda x: x[0] * data - x[1], jnp.ones(2), covariance=True)
        return fit.covariance

    assert "777x777" not in for_cuda(covariance, np.ones(777))


@pytest.mark.parametrize("name", sorted(PROGRAMS.keys() - {"fits"}))
def test_every_method_traces_inside_shard_map(name):
    mesh = jax.make_mesh((4,), ("lanes",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.shard_map(
        lambda x: jax.tree.leaves(PROGRAMS[name](x))[0],
        mesh=mesh,
        out_specs=jax.P("lanes"),
        in_specs=jax.P("lanes"),
    )
    assert jax.eval_shape(split, np.ones(20, "float32")).dtype == "float32"


CAPTURING = {
    "minimum": lambda a: trjax.minimize(lambda x: rosenbrock(a * x), a).x,
    "constrained": lambda a: trjax.minimize(rosenbrock, a, inequality=lambda x: a - x).x,
    "fit": lambda a: trjax.least_squares(lambda x: jnp.exp(x) - a, a, gtol=1e-6).x,
    "root": lambda a: trjax.root(lambda x: jnp.exp(x) - a, a).x,
    "step": lambda a: trjax.solve_subproblem(lambda v: a * v, a, 1.0).p,
}


@pytest.mark.parametrize("name", CAPTURING)
def test_no_tracer_leaks(name):
    def total(a):
        return CAPTURING[name](a).sum()

    gc.freeze()  # JAX collects garbage after each trace, which this makes far quicker.
    try:
        with jax.checking_leaks():
            slopes = jax.eval_shape(jax.vmap(jax.grad(total)), np.ones((2, 5)))
    finally:
        gc.unfreeze()
    assert slopes.shape == (2, 5)


def test_an_export_runs_when_loaded():
    exported = jax.export.export(jax.jit(PROGRAMS["forty"]))(np.zeros(5))
    np.testing.assert_allclose(jax.export.deserialize(exported.serialize()).call(np.zeros(5)), 1)


@pytest.mark.quick
def test_derivatives_lower_for_accelerators():
    def both(theta):
        x = trjax.minimize(lambda x: rosenbrock(x * theta), jnp.zeros(5)).x
        return trjax.solve_subproblem(jnp.eye(5), x, 1.0).p.sum()

    check_lowering(jax.grad(both), np.float32(2))


@pytest.mark.parametrize("name", ["sparse", "sparse fit", "sparse step"])
def test_sparse_derivatives_lower_for_accelerators(name):
    def residual(x, theta):
        return jnp.append(jnp.diff(x**2), x - theta)

    def loss(theta):
        start = jnp.ones(1500)
        if name == "sparse step":
            return PROGRAMS[name](theta * jnp.ones(5)).sum()
        if name == "sparse fit":
            return trjax.least_squares(residual, start, theta, gtol=1e-3).x.sum()
        return trjax.minimize(lambda x: jnp.sum(residual(x, theta) ** 2), start, gtol=1e-3).x.sum()

    check_lowering(jax.grad(loss), np.float32(2))


def test_a_chosen_matmul_precision_holds_in_the_objective():
    def own_precisions():
        solve = jax.jit(lambda x: trjax.minimize(lambda x: jnp.ones((7, 3)) @ x @ jnp.ones(7), x).x)
        lines = solve.lower(np.ones(3, "float32")).as_text().splitlines()
        return {"HIGHEST" in line for line in lines if "dot_general" in line and "7x3" in line}

    assert own_precisions() == {True}
    with jax.default_matmul_precision("bfloat16"):
        assert own_precisions() == {False}


def test_no_private_interfaces_or_configuration():
    for path in pathlib.Path(trjax.__file__).parent.rglob("*.py"):
        assert not re.search(r"\._src|\.internal\b|config\.update", path.read_text()), path


IMPORT_SCRIPT = """
import sys, trjax, jax
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a backend exists.
optional = {"matplotlib", "tqdm", "optimistix", "lineax", "flax", "asdex"}
print(len(jax.devices()), *optional.intersection(sys.modules))
"""


def test_import_starts_no_backend_and_loads_nothing_optional():
    output = subprocess.run([sys.executable, "-c", IMPORT_SCRIPT], capture_output=True, text=True)
    assert output.stdout.strip() == "3", output.stderr
