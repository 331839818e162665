"""Dependence through the mutable arrays of `jax.new_ref`."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.ref import AbstractRef

from .._linalg.programs import equations_in
from .constants import run_now
from .rules import Known
from .sets import EMPTY, Sets


def is_ref(var: Any) -> bool:
    return isinstance(var.aval, AbstractRef)


def new_ref(shape: tuple[int, ...], first: np.ndarray | int = EMPTY) -> Known:
    """Its sets are its own, and change in place, so all who hold it see each write."""
    return Known(shape, np.array(np.broadcast_to(first, shape), np.int32))


def uses_refs(equation: Any) -> bool:
    equations = (equation, *equations_in(equation))
    return any(is_ref(var) for each in equations for var in (*each.invars, *each.outvars))


def through_refs(sets: Sets, equation: Any, inputs: Sequence[Known]) -> list[Known] | None:
    """The results. None for traced indices, and for control flow that reads or writes."""
    name = equation.primitive.name
    if name in ("new_ref", "freeze"):
        return [Known(inputs[0].shape, inputs[0].sets)]
    if name not in ("get", "swap", "addupdate"):
        return None
    held = inputs[0].all_sets
    indices = [x.constant for x in inputs[1 if name == "get" else 2 :]]
    if not all(indices):
        return None
    places = _places(equation, held.shape, [index.value for index in indices if index])
    old = np.asarray(held.flat[places.ravel()]).reshape(places.shape)
    if name != "get":
        written = sets.merge(places.ravel(), inputs[1].all_sets.ravel(), held.size)
        if name == "swap":
            held.flat[places.ravel()] = EMPTY
        held[...] = sets.union(held, written.reshape(held.shape))
    return [Known(places.shape, old) for _ in equation.outvars]


def _places(equation: Any, shape: tuple[int, ...], indices: list[Any]) -> np.ndarray:
    """The same indices, applied to the numbers of the entries."""
    labels = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    (read,) = jax.make_jaxpr(lambda x: jax.new_ref(x)[...])(0).eqns[-1:]

    def pick(labels: Any, *indices: Any) -> Any:
        return read.primitive.bind(jax.new_ref(labels), *indices, tree=equation.params["tree"])

    return np.asarray(run_now(pick, labels, *indices))
