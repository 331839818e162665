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
from jax.flatten_util import ravel_pytree


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective on flat float64 vectors. `source` is the sif2jax object behind it."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    source: Any

    @property
    def n(self) -> int:
        return self.x0.size


def load(name: str, **parameters: Any) -> Problem:
    """The problem called `name`. `parameters` go to its constructor: `load("ARWHEAD", n=100)`."""
    # Before the import, because some modules build their data arrays as they load.
    jax.config.update("jax_enable_x64", True)
    source = _problem_class(name)(**parameters)
    x0, unravel = ravel_pytree(jax.tree.map(lambda y: jnp.asarray(y, jnp.float64), source.y0))
    args = source.args
    return Problem(name, lambda x: source.objective(unravel(x), args), x0, source)


def _problem_class(name: str) -> type:
    if name not in _exports("sif2jax.cutest"):
        raise ValueError(f"sif2jax has no problem called {name!r}")
    # Some classes are defined in two files, so follow the exports to the one that sif2jax uses.
    category, name = _exports("sif2jax.cutest")[name]
    module, name = _exports(category)[name]
    for package in ("sif2jax", "sif2jax.cutest", category):
        _register_empty(package)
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
