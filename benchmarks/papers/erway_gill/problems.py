"""The paper's problems at about 1000 variables, and the patterns of their Hessians."""

import functools

import jax
import numpy as np

from benchmarks.problems.cutest import loader

_SIZE_PARAMETERS = {
    "CHAINWOO": {"n": 1000, "ns": 499},
    "ENGVAL1": {"_n": 1000},
    "FMINSRF2": {"p": 32},
    "FMINSURF": {"p": 32},
    "TOINTGSS": {"_n": 1000},
    "VARDIM": {"N": 1000},
    "WOODS": {"n": 1000, "ns": 250},
    # These constructors take no size, so n stays 5000.
    "CRAGGLVY": {},
    "QUARTC": {},
}


@functools.lru_cache(maxsize=1)
def load(name: str) -> loader.Problem:
    n = 1002 if name.startswith("DIXMAAN") else 1000  # These need a multiple of 3.
    return loader.load(name, **_SIZE_PARAMETERS.get(name, {"n": n}))


@functools.lru_cache(maxsize=1)
def hessian_pattern(name: str) -> np.ndarray:
    """The entries that are nonzero at either of two random points; at the start some vanish."""
    problem = load(name)
    hessian, x0 = jax.jit(jax.hessian(problem.fun)), np.asarray(problem.x0)
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, (2, problem.n))
    return np.any([np.asarray(hessian(x0 + shift)) != 0 for shift in shifts], axis=0)
