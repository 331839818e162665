"""An object that has changed since the last call gives the new answer."""

import dataclasses
import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import trjax
from trjax._inputs.tracing.compiled import compiled


class Holder:
    def __init__(self, target):
        self.target, self.calls, self.lock, self.itself = target, 0, threading.Lock(), self

    def __call__(self, x):
        self.calls += 1
        return (x - self.target) ** 2


@pytest.mark.quick
def test_a_solve_follows_an_attribute():
    def misfit(x, holder):
        return holder(x)

    holder = Holder(1.0)
    for holder.target in (1.0, 2.0):
        sol = trjax.minimize(misfit, 0.0, (holder,), gtol=1e-9)
        assert sol.success and sol.x == pytest.approx(holder.target)


@compiled
def apply(function, *args):
    return function(*args)


@dataclasses.dataclass(frozen=True)
class Frozen:
    __slots__ = ("inner",)
    inner: object


def read(holder, x):
    return holder(x)


WAYS = {
    "argument": lambda holder: (read, holder),
    "function": lambda holder: (holder,),
    "method": lambda holder: (holder.__call__,),
    "partial": lambda holder: (functools.partial(read, holder),),
    "nested": lambda holder: (lambda given, x: given["a"].inner(x), {"a": Frozen(holder)}),
}


@pytest.mark.quick
@pytest.mark.parametrize("way", WAYS)
def test_only_a_change_traces_again(way):
    holder = Holder(1.0)
    given = WAYS[way](holder)
    assert [apply(*given, np.float64(x)) for x in (3, 4, 5)] == [4, 9, 16] and holder.calls == 1
    holder.target = 2.0
    assert [apply(*given, np.float64(x)) for x in (3, 4)] == [1, 4] and holder.calls == 2


@pytest.mark.quick
def test_changes_in_place_and_new_arrays_are_seen():
    def total(holder):
        array, table, device, function = holder.target
        return array.sum() + table["y"].to_numpy().sum() + device + function()

    parts = [np.zeros(2), pd.DataFrame({"y": [0.0]}), jnp.zeros(()), lambda: 0]
    holder, found = Holder(parts), []
    for container, key, value in [
        (parts[0], 1, 1.0),
        (parts[1], "y", 1.0),
        (parts, 2, jnp.ones(())),
        (parts, 3, lambda: 1),
    ]:
        container[key] = value
        found.append(apply(total, holder))
    assert found == [1, 2, 3, 4]


@pytest.mark.quick
def test_an_attribute_may_be_traced():
    holder = Holder(None)

    def value(target):
        holder.target = target
        return apply(read, holder, np.float64(3))

    assert [jax.grad(value)(target) for target in (1.0, 2.0)] == [-4, -2]
