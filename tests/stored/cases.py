"""The calls behind the stored files. They run on release 0.1.0 and on every later one."""

import dataclasses
import importlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax

import trjax

X0 = np.array([-1.2, 1.0, 0.5])
ONES = np.ones(3)


def residual(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def valley(x):
    return jnp.sum(residual(x) ** 2)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def _minimize(fun, **options):
    return lambda **more: trjax.minimize(fun, X0, **options, **more)


def _fit(**options):
    return lambda **more: trjax.least_squares(residual, X0, **options, **more)


def _on_sphere(x):
    return 0.75 - x @ x


# Each has its call, and its answer.
SOLVES = {
    "newton": (_minimize(valley), ONES),
    "newton_matrix_free": (_minimize(valley, method=trjax.Newton(trjax.Steihaug())), ONES),
    "newton_ipssm": (_minimize(valley, method=trjax.Newton(trjax.IPSSM())), ONES),
    "lbfgs": (_minimize(valley, method=trjax.LBFGS(3)), ONES),
    "lmbfgs": (_minimize(valley, method=trjax.LMBFGS(3)), ONES),
    "lsr1": (_minimize(bowl, method=trjax.LSR1(3)), ONES),
    "bfgs": (_minimize(valley, method=trjax.BFGS()), ONES),
    "gauss_newton": (_fit(), ONES),
    "bounds": (_minimize(bowl, bounds=(-2, np.array([2, 2, 0.7]))), [1, 1, 0.7]),
    "augmented_lagrangian": (
        _minimize(bowl, method=trjax.AugmentedLagrangian(trjax.LBFGS(3)), equality=_on_sphere),
        ONES / 2,
    ),
    "quadratic_penalty": (
        _minimize(bowl, method=trjax.QuadraticPenalty(), equality=_on_sphere),
        ONES / 2,
    ),
    "modified_barrier": (
        _minimize(bowl, method=trjax.ModifiedBarrier(), bounds=(-2, np.array([2, 2, 0.7]))),
        [1, 1, 0.7],
    ),
    "modified_barrier_inequality": (
        _minimize(bowl, method=trjax.ModifiedBarrier(), bounds=(-2, 2), inequality=_on_sphere),
        ONES / 2,
    ),
    "default_constrained": (_minimize(bowl, inequality=_on_sphere), ONES / 2),
}

OPTIMISERS = {
    "optax": trjax.optax.trust_region(),
    "optax_lbfgs": trjax.optax.trust_region(trjax.LBFGS(3)),
    "optax_stochastic": trjax.optax.trust_region(stochastic=True),
}


def train(optimiser, params, state, steps):
    def update(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(bowl)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=bowl
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(update, (params, state), length=steps)[0]


def paused():
    """The state of each solve, and the parameters and state of each optimiser, part of the way."""
    states = {name: solve(max_steps=2).state for name, (solve, _) in SOLVES.items()}
    return states | {name: train(o, X0, o.init(X0), 2) for name, o in OPTIMISERS.items()}


def for_orbax(states):
    """Orbax refuses empty arrays, which a barrier on bounds alone keeps for its constraints."""
    return {name: state for name, state in states.items() if name != "modified_barrier"}


RESULTS = {
    "minimize": _minimize(bowl, inequality=_on_sphere, bounds=(-2, 2), history=4, iterates=True),
    "least_squares": _fit(bounds=(-2, 2), covariance=True, history=4),
    "step": lambda: trjax.solve_subproblem(np.diag([1.0, -2.0]), np.array([0.0, 1.0]), 3.0),
}


def components():
    """One of each public object that describes a solve."""
    return [
        trjax.Newton(trjax.MoreSorensen(rtol=1e-3), curvature_steps=50),
        trjax.Newton(bandwidth=1),
        trjax.Newton(sparsity=np.eye(3)),
        trjax.LBFGS(3, trjax.LowRankExact(easy_tol=0.05)),
        trjax.LMBFGS(3, trjax.Steihaug()),
        trjax.LSR1(3),
        trjax.BFGS(trjax.Dogleg()),
        trjax.GaussNewton(trjax.GLTR()),
        trjax.AugmentedLagrangian(trjax.Newton(trjax.PenaltyExact()), mu=0.1),
        trjax.QuadraticPenalty(),
        trjax.ModifiedBarrier(),
        trjax.CGPC(),
        trjax.IPSSM(preconditioner=trjax.IncompleteCholesky(bandwidth=1)),
        trjax.Steihaug(preconditioner=trjax.DiagonalPreconditioner(probes=4)),
        trjax.LowRank(1.0, np.ones((3, 1)), np.ones(1)),
        trjax.Penalty(np.eye(3), np.ones((1, 3)), np.zeros(1), 0.1),
        trjax.optimistix.TrustRegion(trjax.LBFGS(3), 1e-6),
        trjax.Status.STALLED,
    ]


MODULES = ["trjax", "trjax.extend", "trjax.optax", "trjax.optimistix", "trjax.plot"]


def interface(modules=MODULES):
    """Every public name, and each public member of a class, with its parameters if it has any."""
    found = {}
    for module in map(importlib.import_module, modules):
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _parameters(item)
            if inspect.isclass(item):
                for member in _members(item, module):
                    value = _parameters(getattr(item, member, None))
                    found[f"{module.__name__}.{name}.{member}"] = value
    return found


def _members(cls, module):
    """Its fields, and all else too if it is a result or a class for users to build on."""
    names = set()
    if module is not trjax or cls in (trjax.Solution, trjax.Step):
        own = [base for base in cls.__mro__ if base.__module__.startswith("trjax")]
        names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def _parameters(item):
    """Each as `name` or `name=default`, with a `*` in front if it is only a keyword."""
    if item is trjax.Status or not (inspect.isfunction(item) or inspect.isclass(item)):
        return None
    if inspect.isclass(item) and not issubclass(item, tuple):
        item = item.__init__
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(item).parameters.values()
        if p.name != "self"
    ]
