"""Load one sif2jax problem without importing the others.

`import sif2jax` builds every problem, which takes minutes. Here its packages are registered empty,
so that only the wanted problem's module runs. Do not `import sif2jax` in the same process.
"""

import ast
import functools
import importlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.cutest import names


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective on flat vectors of JAX's default dtype. `source` is sif2jax's object."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    source: Any
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    equality: Callable[[jax.Array], jax.Array] | None = None
    inequality: Callable[[jax.Array], jax.Array] | None = None
    """At least zero where it is met."""
    residual: Callable[[jax.Array], jax.Array] | None = None
    """If the objective is half its squared norm."""

    @property
    def has_constraints(self) -> bool:
        """Whether there are any but bounds."""
        return self.equality is not None or self.inequality is not None

    @property
    def n(self) -> int:
        return self.x0.size


def load(name: str, **parameters: Any) -> Problem:
    """The problem called `name`. `parameters` go to its constructor: `load("ARWHEAD", n=100)`."""
    source = _problem_class(name)(**parameters)
    x0, unravel = ravel_pytree(jax.tree.map(lambda y: jnp.asarray(y, float), source.y0))
    args = source.args
    constraints = _bounds(source), *(_constraint(source, kind, unravel, x0) for kind in (0, 1))
    if name in names.RESIDUALS:
        bounds, residual, _ = constraints
        return Problem(
            name, lambda x: jnp.sum(residual(x) ** 2) / 2, x0, source, bounds, residual=residual
        )
    return Problem(name, lambda x: source.objective(unravel(x), args), x0, source, *constraints)


def _bounds(source: Any) -> tuple[np.ndarray, np.ndarray] | None:
    if (sides := getattr(source, "bounds", None)) is None:
        return None
    lower, upper = (np.array(ravel_pytree(side)[0], float) for side in sides)
    return (lower, upper) if np.isfinite([lower, upper]).any() else None


def _constraint(
    source: Any, kind: int, unravel: Callable[[jax.Array], Any], x0: jax.Array
) -> Callable[[jax.Array], jax.Array] | None:
    """The equalities (kind 0) or inequalities (kind 1) as one vector, if there are any."""

    def flat(x: jax.Array) -> jax.Array:
        return ravel_pytree(source.constraint(unravel(x))[kind])[0]

    return flat if hasattr(source, "constraint") and jax.eval_shape(flat, x0).size else None


def _problem_class(name: str) -> type:
    if name not in _exports("sif2jax.cutest"):
        raise ValueError(f"sif2jax has no problem called {name!r}")
    # Some classes are defined in two files, so follow the exports to the one that sif2jax uses.
    category, name = _exports("sif2jax.cutest")[name]
    module, name = _exports(category)[name]
    for package in ("sif2jax", "sif2jax.cutest", category):
        _register_empty(package)
    # A few problems take their base class from the top of the package.
    for base, (home, original) in _exports("sif2jax").items():
        if home == "sif2jax._problem":
            setattr(sys.modules["sif2jax"], base, getattr(importlib.import_module(home), original))
    return getattr(importlib.import_module(module), name)


@functools.cache
def _exports(package: str) -> dict[str, tuple[str, str]]:
    """For each name that `package` takes from a submodule, that module and the name there."""
    tree = ast.parse((_directory(package) / "__init__.py").read_text(encoding="utf-8"))
    return {
        alias.asname or alias.name: (f"{package}.{node.module}", alias.name)
        for node in tree.body
        if isinstance(node, ast.ImportFrom) and node.level == 1
        for alias in node.names
    }


def _register_empty(package: str) -> None:
    if package not in sys.modules:
        spec = importlib.machinery.ModuleSpec(package, loader=None, is_package=True)
        spec.submodule_search_locations = [str(_directory(package))]
        sys.modules[package] = importlib.util.module_from_spec(spec)


def _directory(package: str) -> Path:
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or not spec.submodule_search_locations:
        raise ModuleNotFoundError("the CUTEst problems need `pip install sif2jax`")
    return Path(spec.submodule_search_locations[0]).joinpath(*package.split(".")[1:])
