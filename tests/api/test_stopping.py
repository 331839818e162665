"""A callback, a time limit and Ctrl-C each end a solve, and lose nothing."""

import asyncio
import signal
import socket
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trjax
from tests.problems import rosenbrock
from trjax import Status

START = np.array([-1.2, 1.0])


class Watcher:
    """One object for all calls, so that they share a program."""

    def __init__(self):
        self.on(lambda seen: None)

    def on(self, action):
        self.seen, self.action = [], action

    def __call__(self, seen):
        self.seen.append(seen)
        return self.action(seen)


WATCHER = Watcher()


def solve(**options):
    return trjax.minimize(
        rosenbrock, START, **{"gtol": 1e-9, "callback": WATCHER, "max_seconds": 1e3, **options}
    )


@pytest.mark.quick
def test_the_callback_sees_each_step_and_ends_the_solve():
    WATCHER.on(lambda seen: seen.step)
    whole = solve()
    assert whole.success and [s.step for s in WATCHER.seen] == [*range(1, whole.stats.steps + 1)]
    assert_allclose(
        [s.value for s in WATCHER.seen], [rosenbrock(s.x) for s in WATCHER.seen], 0, 1e-13
    )

    def stop(seen):
        if seen.step == 5:
            raise StopIteration

    for action in (lambda seen: seen.step == 5, stop):
        WATCHER.on(action)
        early = solve()
        assert early.status == Status.STOPPED and early.stats.steps == len(WATCHER.seen) == 5
        assert np.array_equal(early.x, WATCHER.seen[-1].x) and "state" in early.message
    rest = trjax.minimize(rosenbrock, START, gtol=1e-9, state=early.state)
    assert rest.success and rest.stats.steps == whole.stats.steps - 5


def test_an_error_in_the_callback_reaches_the_caller():
    WATCHER.on(lambda seen: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solve()


def test_each_call_has_its_own_time():
    WATCHER.on(lambda seen: time.sleep(0.2))
    for _ in range(2):
        sol = solve(max_seconds=0.5)
        assert sol.status == Status.STOPPED and 1 <= sol.stats.steps <= 3


@pytest.fixture
def unclaimed():
    """Each Ctrl-C that no solve took. As a KeyboardInterrupt it would end the test run."""
    numbers = []
    before = signal.signal(signal.SIGINT, lambda number, frame: numbers.append(number))
    yield numbers
    signal.signal(signal.SIGINT, before)


def press_at_step_3(seen):
    if seen.step == 3:
        signal.raise_signal(signal.SIGINT)


def test_ctrl_c_ends_one_solve(unclaimed):
    before = signal.getsignal(signal.SIGINT)
    WATCHER.on(press_at_step_3)
    sol = solve()
    assert sol.status == Status.STOPPED and sol.value < rosenbrock(START) and not unclaimed
    assert signal.getsignal(signal.SIGINT) is before and signal.set_wakeup_fd(-1) == -1
    WATCHER.on(lambda seen: None)
    assert solve().success


@pytest.mark.parametrize("is_batch", [False, True])
def test_ctrl_c_is_heard_while_the_main_thread_waits(is_batch, unclaimed):
    """A large product moves the program to XLA's own threads, and a late input starts it there."""
    matrix, threads = np.random.default_rng(0).normal(size=(300, 300)), set()

    def press(seen):
        threads.add(threading.current_thread())
        press_at_step_3(seen)

    def loss(x):
        return jnp.sum(jnp.cosh(matrix @ x - 1))

    @jax.jit
    def late(x):
        return x * jax.lax.fori_loop(0, 50, lambda _, a: jnp.tanh(matrix @ a), matrix + x)

    options = {"method": trjax.LBFGS(2), "gtol": 0.0, "max_steps": 50, "callback": press}
    options["max_seconds"] = 600  # With a limit, even a plain call is compiled.
    zeros = jnp.zeros((300, 300))

    def run(x):
        return trjax.minimize(loss, x, **options)

    for start in (lambda: zeros, lambda: late(zeros)):
        sol = jax.vmap(run)(start()[None]) if is_batch else run(start())
        assert sol.status == Status.STOPPED and sol.stats.steps == 3 and not unclaimed
    assert threads - {threading.main_thread()}
    signal.raise_signal(signal.SIGINT)
    assert unclaimed == [signal.SIGINT]


def test_a_jitted_solve_leaves_ctrl_c_alone():
    before, run = signal.getsignal(signal.SIGINT), jax.jit(lambda gtol: solve(gtol=gtol))
    WATCHER.on(lambda seen: None)
    assert run(1e-9).success
    assert signal.getsignal(signal.SIGINT) is before and signal.set_wakeup_fd(-1) == -1

    async def interrupted():
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(asyncio.CancelledError):
            await asyncio.sleep(10)
        return "cancelled"

    assert asyncio.run(interrupted()) == "cancelled"
    WATCHER.on(lambda seen: 1 / 0)
    with pytest.raises(Exception, match="ZeroDivisionError"):
        jax.block_until_ready(run(1e-9))


def test_an_event_loop_keeps_its_socket_and_a_second_ctrl_c_passes(unclaimed):
    def press_twice(seen):
        press_at_step_3(seen)
        press_at_step_3(seen)

    reader, writer = socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        signal.set_wakeup_fd(writer.fileno())
        WATCHER.on(press_twice)
        sol = solve()
        assert signal.set_wakeup_fd(-1) == writer.fileno()
    assert sol.status == Status.STOPPED and len(unclaimed) == 1


@pytest.mark.parametrize("fails_in_main", [False, True])
def test_an_error_reaches_only_its_own_thread(fails_in_main):
    """One call is held while it traces, until the other has failed."""
    is_tracing, has_failed, outcomes = threading.Event(), threading.Event(), {}

    def held(x):
        is_tracing.set()
        assert has_failed.wait(100)
        return (x - 1) ** 2

    def succeed():
        outcomes["held"] = bool(trjax.minimize(held, 0.0, gtol=1e-9, max_seconds=1e3).success)

    def fail():
        assert is_tracing.wait(100)
        try:
            solve()
        except ZeroDivisionError:
            outcomes["failing"] = "raised"
        finally:
            has_failed.set()

    WATCHER.on(lambda seen: 1 / 0)
    other = threading.Thread(target=succeed if fails_in_main else fail)
    other.start()
    (fail if fails_in_main else succeed)()
    other.join()
    assert outcomes == {"held": True, "failing": "raised"}


def test_lanes_stop_apart_and_derivatives_pass():
    def lane(target):
        sol = trjax.minimize(lambda x: jnp.cosh(x - target), 0.0, gtol=1e-9, callback=WATCHER)
        return sol.x, sol

    WATCHER.on(lambda seen: seen.x < -2)
    slopes, sol = jax.vmap(jax.grad(lane, has_aux=True))(np.array([0.1, 9.0, -30.0]))
    assert list(sol.status) == [Status.CONVERGED, Status.CONVERGED, Status.STOPPED]
    assert_allclose(slopes, [1, 1, np.nan])
    assert len(WATCHER.seen) == sol.stats.steps.sum()


@pytest.mark.parametrize("kind", ["fit", "root", "interior", "rounds"])
def test_every_kind_of_solve_stops(kind):
    def residual(v):
        return jnp.array([10 * (v["x"][1] - v["x"][0] ** 2), jnp.arctan(1 - v["x"][0])])

    start, options = {"x": START}, {"callback": WATCHER}
    if kind in ("interior", "rounds"):
        options |= {"inequality": lambda v: 1 - v["x"] @ v["x"], "gtol": 1e-9}
        options["method"] = trjax.LBFGS() if kind == "rounds" else None
    WATCHER.on(lambda seen: seen.step == 3)
    sol = (trjax.root if kind == "root" else trjax.least_squares)(residual, start, **options)
    assert sol.status == Status.STOPPED and sol.stats.steps == 3
    assert WATCHER.seen[-1].x["x"].shape == (2,)
    WATCHER.on(lambda seen: None)
    sol = (trjax.root if kind == "root" else trjax.least_squares)(residual, start, **options)
    assert sol.success and [s.step for s in WATCHER.seen] == [*range(1, sol.stats.steps + 1)]
