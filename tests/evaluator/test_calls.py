"""Which calls run on NumPy, which reach XLA, and that a user sees no other difference."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from tests.problems import rosenbrock
from tests.test_devices import PROGRAMS, SOLVERS
from trjax._evaluator import calls, control, evaluator
from trjax._evaluator.rules import RULES

pytestmark = pytest.mark.slow
START, T = np.array([-1.2, 1.0, 0.5]), np.linspace(0, 2, 20)


@pytest.fixture
def compilations():
    names = []

    def note(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def is_whole(name):
    return "minimize" in name or "least_squares" in name


def decay(t, a, rate):
    return a * jnp.exp(-rate * t)


def on_a_sphere(x):
    return x @ x - 1


CALLS = {
    "minimize": lambda x: trjax.minimize(rosenbrock, x),
    "least_squares": lambda x: trjax.least_squares(lambda x: x**3 - jnp.flip(x) - 6, abs(x) + 1),
    "root": lambda x: trjax.root(lambda x: x**3 + x - 2, x),
    "constrained": lambda x: trjax.minimize(rosenbrock, x, equality=on_a_sphere, bounds=(0, 2)),
    "subproblem": lambda x: trjax.solve_subproblem(x[:, None] * x[None, :], x**2, 0.5),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CALLS)
def test_a_plain_call_compiles_nothing_and_agrees_with_jit(name, dtype, compilations):
    found = CALLS[name](START.astype(dtype))
    assert not compilations
    expected = jax.jit(CALLS[name])(START.astype(dtype))
    assert found.success and expected.success and compilations
    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    first, second = (sol.p if name == "subproblem" else sol.x for sol in (found, expected))
    assert_allclose(first, second, atol=100 * np.finfo(dtype).eps)


@pytest.mark.quick
def test_scipys_calls_compile_no_solve(compilations):
    assert trjax.scipy.minimize(rosenbrock, START).success
    assert trjax.scipy.root(lambda x: x**3 + x - 2, START).success
    assert trjax.scipy.least_squares(lambda x: x**3 + x - 2, START).success
    assert_allclose(trjax.scipy.curve_fit(decay, T, 3 * np.exp(-2 * T))[0], [3, 2])
    assert set(compilations) <= {
        "jit(greater_equal)",
        "jit(bitwise_and)",
        "jit(_where)",
        "jit(equal)",
    }


def without_a_rule(run, program):
    """In all of the program, whether or not a solve would get there."""
    for equation in program.eqns:
        rule = RULES.get(equation.primitive.name)
        form = rule and rule.apply(run._site(equation), equation.params)
        if not form:
            yield equation.primitive.name
        for inner in [form] if form and rule.is_call else control.programs_in(equation):
            yield from without_a_rule(run, inner)


def with_solver(solver):
    return lambda x: trjax.minimize(rosenbrock, x, method=trjax.Newton(solver)).x


OWN = PROGRAMS | {type(solver).__name__: with_solver(solver) for solver in SOLVERS}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.quick] * ("fit" in name)) for name in OWN]
)
def test_every_primitive_of_the_solvers_has_a_rule(name):
    with jax.enable_x64(False):
        program = jax.make_jaxpr(OWN[name])(np.ones((20, 5) if name == "fits" else 5, "float32"))
        assert not set(without_a_rule(evaluator.Evaluator(program), program))


def test_a_repeated_call_is_compiled_once_and_always_at_the_same_turn(compilations):
    def run():
        def fun(x):
            return rosenbrock(x)

        points, counts = [], []
        for shift in np.linspace(0, 1, 200):
            points.append(np.asarray(trjax.minimize(fun, START + shift, gtol=1e-6).x))
            counts.append(len(compilations))
        assert counts[0] == 0 and sum(map(is_whole, compilations)) == 1
        assert is_whole(compilations[-1])
        compilations.clear()
        return points, counts

    for first, second in zip(run(), run(), strict=True):
        assert_array_equal(first, second)


@pytest.mark.quick
def test_a_long_solve_compiles_its_loop_and_no_more(compilations):
    sol = trjax.minimize(lambda x: rosenbrock(x), np.zeros(1000), method=trjax.LBFGS())
    assert compilations and not any(map(is_whole, compilations))
    assert sol.success and sol.stats.steps > 3000
    assert_allclose(sol.x, 1)


@pytest.mark.quick
def test_a_long_scan_in_the_model_is_compiled_by_itself(compilations):
    def residual(rate):
        last, _ = lax.scan(lambda y, _: (y - rate * y / 5000, None), 1.0, length=5000)
        return last - 0.5

    sol = trjax.least_squares(residual, 0.1)
    assert compilations and not any(map(is_whole, compilations))
    assert_allclose(sol.x, 5000 * (1 - 0.5 ** (1 / 5000)))


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def solved_whole(compilations, start, fun=bowl, **options):
    sol = trjax.minimize(lambda x: fun(x), start, gtol=1e-9, **options)
    assert sol.success and any(map(is_whole, compilations))
    return sol


@pytest.mark.quick
@pytest.mark.parametrize("mode", [jax.debug_nans, jax.debug_infs, jax.disable_jit])
def test_debugging_modes_go_to_xla(mode, compilations):
    with mode(True):
        solved_whole(compilations, START)


def test_large_arrays_go_to_xla(compilations):
    solved_whole(compilations, np.zeros(2000), lambda x: jnp.mean((jnp.outer(x, x + 1) - 2) ** 2))


def test_a_time_limit_goes_to_xla(compilations):
    solved_whole(compilations, START, max_seconds=60)


def test_the_result_is_on_the_device_of_the_input(compilations):
    device = jax.devices()[2]
    assert solved_whole(compilations, jax.device_put(START, device)).x.devices() == {device}
    with jax.default_device(device):
        assert trjax.minimize(bowl, START).x.devices() == {device}


def test_refs_go_to_xla(compilations):
    def fun(x):
        total = jax.new_ref(0.0)
        total[...] += bowl(x)
        return total[...]

    solved_whole(compilations, START, fun)


@pytest.mark.quick
def test_under_jit_constants_are_compiled_too():
    assert "while" in str(jax.make_jaxpr(lambda: trjax.minimize(bowl, START).x)())


@pytest.mark.quick
def test_an_unknown_primitive_or_parameter_goes_to_xla_by_itself(compilations):
    program = jax.make_jaxpr(lambda x: lax.erf(lax.sin(x)) + 1)(START)
    run = evaluator.Evaluator(program)
    sine = program.eqns[0]
    assert RULES["sin"].apply(run._site(sine), sine.params)
    assert not RULES["sin"].apply(run._site(sine), sine.params | {"in_degrees": True})
    (found,) = run(START)
    assert len(compilations) == 1
    assert_allclose(found, lax.erf(np.sin(START)) + 1)


@pytest.mark.quick
def test_keys_narrow_floats_and_effects_pass_through():
    seen = []

    def fun(x, key):
        jax.debug.callback(seen.append, x)
        target = jax.random.normal(key, (3,)).astype(jnp.bfloat16)
        return jnp.sum((x - target.astype(x.dtype)) ** 2), (key, target)

    sol = trjax.minimize(fun, START, jax.random.key(7), has_aux=True)
    assert sol.aux[0] == jax.random.key(7) and sol.aux[1].dtype == jnp.bfloat16
    assert_allclose(sol.x, jax.random.normal(sol.aux[0], (3,)).astype(jnp.bfloat16).astype(float))
    assert_array_equal(seen[0], START)


def test_a_result_shares_no_memory_with_the_input():
    # JAX adopts a buffer only if it is aligned, so try several.
    buffer = np.ones(100, int)
    views = [buffer[k : k + 64] for k in range(8)]
    fun = lambda x, data: (bowl(x), data)  # noqa: E731
    results = [trjax.minimize(fun, START, view, has_aux=True).aux for view in views]
    buffer[:] = 0
    assert_array_equal(results, 1)


def test_a_function_takes_its_evaluator_with_it():
    def fun(x):
        return bowl(x)

    before = set(map(id, calls._EVALUATORS.values()))
    trjax.minimize(fun, START)
    (own,) = [weakref.ref(each) for each in calls._EVALUATORS.values() if id(each) not in before]
    del fun
    gc.collect()
    gc.collect()
    assert own() is None
