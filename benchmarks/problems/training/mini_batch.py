"""`minibatch` with its defaults, against peers at their best rates and in the same time."""

import functools
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from benchmarks.harness.markdown import duration, number, table
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.problems.training.tasks import TASKS, TUNED, Task
from trjax.optax import minibatch

_STEPS = 2000
_RATE = 0.01
"""Where the search for a peer's best rate starts."""
_REFERENCE, _OURS = "Cosine AdamW", "`minibatch(total_steps=n)`"


class _Score(NamedTuple):
    """Geometric means over the seeds."""

    train: float
    held_out: float


class _Method(NamedTuple):
    make: Callable[[Any, Any, float], Any]
    """From a rate, the number of steps and the weights' decay."""
    has_rate: bool = True
    final: Callable[[Any, Any], Any] = lambda state, params: params


def _adam_direction(decay: float) -> Any:
    return optax.adamw(1.0, weight_decay=decay) if decay else None


def _muon(rate: Any, decay: float) -> Any:
    return optax.contrib.muon(rate, weight_decay=decay, adam_weight_decay=decay, consistent_rms=0.2)


def _cosine(rate: Array, steps: Array) -> Callable[[Array], Array]:
    return lambda count: rate * optax.cosine_decay_schedule(1.0, 1)(count / steps)


_METHODS = {
    _REFERENCE: _Method(lambda rate, n, decay: optax.adamw(_cosine(rate, n), weight_decay=decay)),
    _OURS: _Method(lambda _, n, decay: minibatch(_adam_direction(decay), total_steps=n), False),
    "The same on Muon": _Method(
        lambda _, n, decay: minibatch(_muon(1.0, decay), total_steps=n), False
    ),
    "`minibatch()`": _Method(lambda _, n, decay: minibatch(_adam_direction(decay)), False),
    "Constant AdamW": _Method(lambda rate, n, decay: optax.adamw(rate, weight_decay=decay)),
    "Cosine Muon": _Method(lambda rate, n, decay: _muon(_cosine(rate, n), decay)),
    "Schedule-free AdamW": _Method(
        lambda rate, n, decay: optax.contrib.schedule_free_adamw(rate, weight_decay=decay),
        final=optax.contrib.schedule_free_eval_params,
    ),
}


class _Trainer:
    """One compiled loop, for any rate and number of steps."""

    def __init__(self, task: Task, method: _Method, seeds: int) -> None:
        self.task, self.method = task, method
        self.data, self.held_out = jax.device_put((task.train, task.held_out))
        # Drawn ahead, since random numbers would cost about as much as one of Adam's steps.
        shape, size = (_STEPS, task.batch_size), len(task.train[0])
        draws = [np.random.default_rng(seed).integers(size, size=shape) for seed in range(seeds)]
        self.runs = [(task.start(seed), jax.device_put(rows)) for seed, rows in enumerate(draws)]
        self.example = (*self.runs[0], self.data, np.float32(_RATE), _STEPS)
        self.train, self.compile_time = compile_ahead(self._train, *self.example)
        self.loss = jax.jit(task.loss)

    def _train(self, params: Any, batches: Array, data: Any, rate: Array, steps: Array) -> Any:
        task = self.task
        optimiser = optax.with_extra_args_support(self.method.make(rate, steps, task.decay))

        def step(count: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            params, state = carry
            batch = jax.tree.map(lambda array: array[batches[count]], data)

            def loss(params: Any) -> Array:
                if task.noisy_loss is None:
                    return task.loss(params, batch)
                return task.noisy_loss(params, batch, jax.random.key(count))

            value, grad = jax.value_and_grad(loss)(params)
            updates, state = optimiser.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        params, state = jax.lax.fori_loop(0, steps, step, (params, optimiser.init(params)))
        return self.method.final(state, params)

    def seconds(self) -> float:
        return best_of(self.train, *self.example, repeats=1)[1]

    def score(self, rate: float, steps: int) -> _Score:
        ends = [self.train(*run, self.data, np.float32(rate), steps) for run in self.runs]
        losses = [
            [float(self.loss(end, data)) for end in ends] for data in (self.data, self.held_out)
        ]
        losses = np.nan_to_num(losses, nan=np.inf, posinf=np.inf) + np.finfo(np.float32).tiny
        return _Score(*map(geometric_mean, losses))

    def best(self, steps: int) -> _Score:
        """At the rate with the least training loss, among all within a factor of 4 of it."""
        score, power = functools.cache(lambda k: self.score(_RATE * 2.0**k, steps)), 0
        while self.method.has_rate:
            nearby = min(range(power - 2, power + 3), key=lambda k: score(k).train)
            if score(nearby).train >= score(power).train:
                break
            power = nearby
        return score(power)


def measure(name: str, seeds: int) -> dict[str, Any]:
    task = TASKS[name]()
    trainers = {label: _Trainer(task, method, seeds) for label, method in _METHODS.items()}
    times = np.min([[trainer.seconds() for trainer in trainers.values()] for _ in range(4)], axis=0)
    costs = dict(zip(trainers, times / times[0], strict=True))
    scores = {k: own.best(int(_STEPS / max(costs[k], 1))) for k, own in trainers.items()}
    return {"scores": scores, "costs": costs, "step": times[0] / _STEPS}


def sections(results: dict[str, dict[str, Any]]) -> list[str]:
    others = list(_METHODS)[1:]

    def ratios(name: str) -> np.ndarray:
        scores = results[name]["scores"]
        return np.array([scores[k] for k in others]) / scores[_REFERENCE]

    def cells(pairs: np.ndarray) -> list[str]:
        return [f"{number(train)} ({number(held_out)})" for train, held_out in pairs]

    rows = []
    for label, is_tuned in (("tuned on", True), ("not tuned on", False)):
        if names := [name for name in results if (name in TUNED) == is_tuned]:
            rows += [[k, *cells([results[k]["scores"][_REFERENCE], *ratios(k)])] for k in names]
            means = np.exp(np.mean(np.log([ratios(name) for name in names]), axis=0))
            rows.append([f"Geometric mean, {label}", "", *cells(means)])
    costs = [
        [name, duration(result["step"]), *(number(result["costs"][k]) for k in others)]
        for name, result in results.items()
    ]
    return [
        "## Mini-batches",
        f"The training loss, and in brackets the held-out loss, in the time of {_STEPS} steps of "
        "cosine AdamW and as multiples of its own. Each peer has its best rate on a grid of powers "
        "of two, by the training loss.",
        table(["Task", *_METHODS], rows),
        "The time of a step, likewise.",
        table(["Task", *_METHODS], costs),
    ]
