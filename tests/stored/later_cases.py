"""The calls behind the files of commit 67316b4, for what that release added."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import trjax
from tests.stored import cases
from tests.stored.cases import ONES, X0, bowl, residual, valley

CHAIN = np.linspace(0.2, 0.8, 100)


def _call(solve, fun, x0, **options):
    return lambda **more: solve(fun, x0, **options, **more)


def _square(x):
    return residual(x)[:3]


def _room(x):
    return 0.75 - x @ x


_INTERIOR = {"method": trjax.InteriorPoint()}
_TRIDIAGONAL = np.eye(100) + np.eye(100, k=1)
SOLVES = {
    "root": (_call(trjax.root, _square, X0), ONES),
    "root_bounded": (_call(trjax.root, residual, X0, bounds=(-2, 2)), ONES),
    "interior": (_call(trjax.minimize, bowl, X0, inequality=_room, **_INTERIOR), ONES / 2),
    "interior_equality": (
        _call(trjax.minimize, bowl, X0, equality=_room, bounds=(-2, 2), **_INTERIOR),
        ONES / 2,
    ),
    "interior_fit": (_call(trjax.least_squares, residual, X0, bounds=(-2, 2), **_INTERIOR), ONES),
    "direct": (_call(trjax.minimize, valley, CHAIN, method=trjax.Newton(sparsity=_TRIDIAGONAL)), 1),
    "direct_fit": (
        _call(trjax.least_squares, residual, CHAIN, method=trjax.GaussNewton(sparsity="auto")),
        1,
    ),
}

OPTIMISERS = {
    "minibatch": trjax.optax.minibatch(),
    "minibatch_chained": optax.chain(optax.clip_by_global_norm(1.0), trjax.optax.minibatch()),
}


def train(optimiser, params, state, steps):
    def update(carry, _):
        value, grad = jax.value_and_grad(bowl)(carry[0])
        updates, state = optimiser.update(grad, carry[1], carry[0], value=value, value_fn=bowl)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(update, (jnp.asarray(params), state), length=steps)[0]


def paused():
    states = {name: solve(max_steps=2).state for name, (solve, _) in SOLVES.items()}
    states["interior_ended"] = SOLVES["interior"][0]().state
    return states | {name: train(o, X0, o.init(X0), 2) for name, o in OPTIMISERS.items()}


def for_orbax(states):
    """Orbax refuses the empty arrays of a solve that has only bounds."""
    return {name: state for name, state in states.items() if name != "interior_fit"}


RESULTS = {
    "root": lambda: trjax.root(_square, X0, history=4),
    "scipy_minimize": lambda: trjax.scipy.minimize(valley, X0),
    "scipy_least_squares": lambda: trjax.scipy.least_squares(residual, X0),
    "scipy_root": lambda: trjax.scipy.root(_square, X0),
}


def components():
    return [trjax.InteriorPoint(), trjax.InteriorPoint(sparsity="auto"), trjax.GaussNewton()]


def interface():
    return cases.interface([*cases.MODULES, "trjax.scipy"])
