"""The one loop: build a model, try steps on it, and take stock."""

import abc
from typing import Generic, TypeVar

import jax
from jax import Array

from .._linalg import loops
from .._linalg.lanes import CHUNK, while_in_chunks

S = TypeVar("S")
M = TypeVar("M")
T = TypeVar("T")


class AbstractSearch(abc.ABC, Generic[S, M, T]):
    """A method, as the loop sees it.

    S is what it carries from one model to the next, M a model, and T what it carries from one try
    on that model to the next.
    """

    @abc.abstractmethod
    def goes_on(self, state: S) -> Array: ...

    @abc.abstractmethod
    def build(self, state: S) -> tuple[M, T]: ...

    @abc.abstractmethod
    def attempt(self, model: M, tries: T) -> T:
        """Propose a step, evaluate it and judge it."""

    @abc.abstractmethod
    def conclude(self, model: M, tries: T) -> S: ...

    def wants_try(self, tries: T) -> Array | None:
        """Whether to try a step on this model. None if each model serves for exactly one."""
        return None

    def lanes(self) -> int:
        """Under `vmap` on a CPU, so many lanes run at a time."""
        return CHUNK


def search(method: AbstractSearch[S, M, T], state: S) -> S:
    attempt = jax.named_call(method.attempt, name="trjax_step")  # For a profiler.

    def advance(state: S) -> S:
        model, tries = method.build(state)
        if method.wants_try(tries) is None:
            return method.conclude(model, attempt(model, tries))
        tries = loops.while_loop(method.wants_try, lambda t: attempt(model, t), tries)
        return method.conclude(model, tries)

    return while_in_chunks(method.goes_on, advance, state, method.lanes())
