"""Four control problems by the trapezoid rule. `xp` is `jax.numpy` or `casadi`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

FREE = np.nan


@dataclasses.dataclass(frozen=True)
class Control:
    """The variables are each state and then each control at all knots, and last a free time."""

    name: str
    rates: Callable[..., list[Any]]
    """(xp, *states, *controls) ↦ the states' derivatives."""
    cost: Callable[..., Any] | None
    """The integrand. Without one, the final time is free and is minimised."""
    first: tuple[float, ...]
    last: tuple[float, ...]
    limits: tuple[tuple[float, float], ...]
    guess: Callable[[np.ndarray], list[Any]]
    duration: float
    budget: Callable[..., Any] | None = None
    """An integrand whose integral must be zero."""

    def start(self, intervals: int) -> np.ndarray:
        t = np.linspace(0, 1, intervals + 1)
        return self._flat([column + 0 * t for column in self.guess(t)], self.duration)

    def bounds(self, intervals: int) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.repeat(np.array(self.limits).T[:, :, None], intervals + 1, axis=2)
        return self._flat(lower, 0.0), self._flat(upper, np.inf)

    def value(self, xp: Any, x: Any, intervals: int) -> Any:
        if self.cost is None:
            return x[-1]
        return self._integral(xp, self.cost, x, intervals)

    def defects(self, xp: Any, x: Any, intervals: int, first: Any = None) -> list[Any]:
        columns, step = self._columns(x, intervals)
        first, rows = self.first if first is None else first, []
        for k, rate in enumerate(self.rates(xp, *columns)):
            state = columns[k]
            rows.append(state[1:] - state[:-1] - step / 2 * (rate[1:] + rate[:-1]))
            rows.append(state[:1] - first[k])
            if not np.isnan(self.last[k]):
                rows.append(state[intervals:] - self.last[k])
        if self.budget is not None:
            rows.append(self._integral(xp, self.budget, x, intervals))
        return rows

    def _flat(self, columns: Any, time: float) -> np.ndarray:
        return np.concatenate([*columns, [time] if self.cost is None else []])

    def _columns(self, x: Any, intervals: int) -> tuple[list[Any], Any]:
        knots = intervals + 1
        columns = [x[k * knots : (k + 1) * knots] for k in range(len(self.limits))]
        return columns, (x[-1] if self.cost is None else self.duration) / intervals

    def _integral(self, xp: Any, integrand: Callable[..., Any], x: Any, intervals: int) -> Any:
        columns, step = self._columns(x, intervals)
        values = integrand(xp, *columns)
        return step / 2 * xp.sum(values[1:] + values[:-1])


def _cart_pole(xp: Any, _: Any, angle: Any, speed: Any, spin: Any, force: Any) -> list[Any]:
    cart, pole, length, gravity = 1.0, 0.3, 0.5, 9.81
    sin, cos = xp.sin(angle), xp.cos(angle)
    inertia = cart + pole * sin**2
    push = force + pole * length * sin * spin**2
    turn = -(push * cos + (cart + pole) * gravity * sin) / (length * inertia)
    return [speed, spin, (push + pole * gravity * cos * sin) / inertia, turn]


def _van_der_pol(_: Any, a: Any, b: Any, u: Any) -> list[Any]:
    return [(1 - b**2) * a - b + u, a]


_ANY = (-np.inf, np.inf)

PROBLEMS = (
    Control(
        "Cart-pole",
        _cart_pole,
        lambda xp, *columns: columns[-1] ** 2,
        first=(0, 0, 0, 0),
        last=(1, np.pi, 0, 0),
        limits=((-2, 2), _ANY, _ANY, _ANY, (-20, 20)),
        guess=lambda t: [t, np.pi * t, 0, 0, 0],
        duration=2.0,
    ),
    Control(
        "Van der Pol",
        _van_der_pol,
        lambda xp, a, b, u: a**2 + b**2 + u**2,
        first=(0, 1),
        last=(FREE, FREE),
        limits=((-0.25, np.inf), _ANY, (-1, 1)),
        guess=lambda t: [0, 0, 0],
        duration=10.0,
    ),
    Control(
        "Hanging chain",
        lambda xp, height, slope: [slope],
        lambda xp, height, slope: height * xp.sqrt(1 + slope**2),
        first=(1,),
        last=(3,),
        limits=(_ANY, _ANY),
        guess=lambda t: [1 + 8 * t * (t / 2 - 0.25), 8 * (t - 0.25)],
        duration=1.0,
        budget=lambda xp, height, slope: xp.sqrt(1 + slope**2) - 4,
    ),
    Control(
        "Steering in least time",
        lambda xp, _, height, u, v, angle: [u, v, 100 * xp.cos(angle), 100 * xp.sin(angle)],
        None,
        first=(0, 0, 0, 0),
        last=(FREE, 5, 45, 0),
        limits=(_ANY, _ANY, _ANY, _ANY, (-np.pi / 2, np.pi / 2)),
        guess=lambda t: [0, 5 * t, 45 * t, 0, 0],
        duration=1.0,
    ),
)

REGULATOR = dataclasses.replace(PROBLEMS[1], name="Van der Pol regulator", duration=4.0)
"""For model-predictive control, from many first states."""
