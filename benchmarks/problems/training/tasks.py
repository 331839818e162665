"""Eight small training tasks in float32, on generated or packaged data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.problems.training.ingredients import digits, network, random_layers

Data = tuple[np.ndarray, ...]

_HELD_OUT_DIGITS = 450


class Task(NamedTuple):
    start: Callable[[int], Any]
    """The parameters for a seed."""
    loss: Callable[[Any, Data], Array]
    train: Data
    batch_size: int
    held_out: Data
    decay: float = 0.0
    """Of the weights, as in AdamW."""
    noisy_loss: Callable[[Any, Data, Array], Array] | None = None
    """With a key, for training, if that differs from `loss`."""


def _split(data: Data, held_out: int) -> dict[str, Data]:
    return {
        "held_out": tuple(a[:held_out] for a in data),
        "train": tuple(a[held_out:] for a in data),
    }


def _normal(seed: int, **shapes: tuple[tuple[int, ...], float]) -> dict[str, Array]:
    rng = np.random.default_rng(seed)
    return {
        name: jnp.asarray(rng.normal(0, deviation, shape), jnp.float32)
        for name, (shape, deviation) in shapes.items()
    }


def _classifier(
    start: Callable[[int], Any],
    logits: Callable[[Any, Array], Array],
    data: Data,
    held_out: int,
    batch_size: int,
) -> Task:
    def loss(params: Any, batch: Data) -> Array:
        scores = logits(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()

    return Task(start, loss, batch_size=batch_size, **_split(data, held_out))


def mlp() -> Task:
    """Two hidden layers learn the labels that a smaller random network gives."""
    inputs = np.random.default_rng(0).standard_normal((24_000, 32), np.float32)
    labels = np.asarray(network(random_layers(99, (32, 32, 10), np.float32), inputs, jnp.tanh))
    return _classifier(
        lambda seed: random_layers(seed, (32, 64, 64, 10), np.float32),
        network,
        (inputs, labels.argmax(-1)),
        held_out=8000,
        batch_size=64,
    )


def convolutional() -> Task:
    """Two convolutions and a linear layer, on the digits."""
    pixels, labels = digits()

    def start(seed: int) -> Any:
        shapes = {"first": ((3, 3, 1, 8), 0.4), "second": ((3, 3, 8, 16), 0.15)}
        return _normal(seed, **shapes, out=((64, 10), 0.1), bias=((10,), 0))

    def logits(params: Any, x: Array) -> Array:
        for name in ("first", "second"):
            axes = ("NHWC", "HWIO", "NHWC")
            x = jax.lax.conv_general_dilated(x, params[name], (2, 2), "SAME", None, None, axes)
            x = jax.nn.relu(x)
        return x.reshape(len(x), -1) @ params["out"] + params["bias"]

    images = pixels.astype(np.float32).reshape(-1, 8, 8, 1)
    return _classifier(start, logits, (images, labels), _HELD_OUT_DIGITS, batch_size=32)


def transformer() -> Task:
    """One causal block predicts tokens that depend, with noise, on the two before."""
    tokens, length, width, heads = 12, 12, 24, 2
    rng = np.random.default_rng(0)
    odds = rng.dirichlet(np.full(tokens, 0.05), (tokens, tokens)).cumsum(-1)
    text = rng.integers(tokens, size=(6000, length + 1))
    for i in range(2, length + 1):
        below = odds[text[:, i - 2], text[:, i - 1]] < rng.random((len(text), 1))
        text[:, i] = np.minimum(below.sum(-1), tokens - 1)

    def start(seed: int) -> Any:
        size = width**-0.5
        return _normal(
            seed,
            token=((tokens, width), 0.3),
            place=((length, width), 0.3),
            attend=((width, 3 * width), size),
            mix=((width, width), size),
            up=((width, 4 * width), size),
            down=((4 * width, width), size / 2),
            out=((width, tokens), size),
        )

    def logits(params: Any, text: Array) -> Array:
        x = params["token"][text] + params["place"]
        parts = (jax.nn.standardize(x) @ params["attend"]).reshape(len(x), length, 3, heads, -1)
        heard = jax.nn.dot_product_attention(*jnp.unstack(parts, axis=2), is_causal=True)
        x += heard.reshape(x.shape) @ params["mix"]
        x += jax.nn.relu(jax.nn.standardize(x) @ params["up"]) @ params["down"]
        return (jax.nn.standardize(x) @ params["out"])[:, 1:]

    return _classifier(start, logits, (text[:, :-1], text[:, 2:]), held_out=2000, batch_size=16)


def factorisation() -> Task:
    """A noisy matrix of rank 8, from a third of its entries."""
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((300, 8)), rng.standard_normal((200, 8))
    rows, columns = rng.integers(300, size=24_000), rng.integers(200, size=24_000)
    entries = (left[rows] * right[columns]).sum(-1) / 8**0.5 + rng.normal(0, 0.1, len(rows))

    def loss(params: Any, batch: Data) -> Array:
        rows, columns, entries = batch
        return jnp.mean(((params["left"][rows] * params["right"][columns]).sum(-1) - entries) ** 2)

    return Task(
        lambda seed: _normal(seed, left=((300, 8), 0.1), right=((200, 8), 0.1)),
        loss,
        **_split((rows, columns, entries.astype(np.float32)), 4000),
        batch_size=256,
    )


def logistic() -> Task:
    """Logistic regression on 100 correlated features of unlike sizes, with noisy labels."""
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((100, 100)) / 10 * np.geomspace(0.1, 3, 100)
    inputs = (rng.standard_normal((24_000, 100)) @ mixing).astype(np.float32)
    labels = inputs @ rng.standard_normal(100) + rng.logistic(size=len(inputs)) > 0

    def logits(params: Any, x: Array) -> Array:
        score = x @ params["weights"] + params["bias"]
        return jnp.stack([jnp.zeros_like(score), score], axis=-1)

    return _classifier(
        lambda seed: _normal(seed, weights=((100,), 0.01), bias=((), 0)),
        logits,
        (inputs, labels.astype(int)),
        held_out=8000,
        batch_size=64,
    )


def physics() -> Task:
    """A network for −Δu = 2π² sin πx sin πy, on points drawn anew from a large pool."""
    rng = np.random.default_rng(0)
    inner, edge = rng.random((2, 24_000, 2), np.float32)
    edge[np.arange(len(edge)), rng.integers(2, size=len(edge))] = rng.integers(2, size=len(edge))

    def loss(layers: Any, batch: Data) -> Array:
        def u(points: Array) -> Array:
            return network(layers, 2 * points - 1, jnp.tanh)[:, 0]

        def bend(axis: np.ndarray) -> Array:
            along = (jnp.broadcast_to(axis, inner.shape),)
            return jax.jvp(lambda p: jax.jvp(u, (p,), along)[1], (inner,), along)[1]

        inner, edge = batch
        source = 2 * np.pi**2 * jnp.sin(np.pi * inner).prod(axis=1)
        equation = sum(map(bend, np.eye(2, dtype=np.float32))) + source
        return jnp.mean(equation**2) + 10 * jnp.mean(u(edge) ** 2)

    return Task(
        lambda seed: random_layers(seed, (2, 32, 32, 1), np.float32),
        loss,
        **_split((inner, edge), 4000),
        batch_size=64,
    )


def recurrent() -> Task:
    """A gated recurrent unit predicts the next value of two noisy waves."""
    length, width, rng = 16, 16, np.random.default_rng(0)
    speed, phase = rng.uniform(0.2, 1.2, (2, 10_000, 1)), rng.uniform(0, 7, (2, 10_000, 1))
    waves = np.sin(speed * np.arange(length + 1) + phase).sum(axis=0)
    waves = (waves + rng.normal(0, 0.03, waves.shape)).astype(np.float32)

    def start(seed: int) -> Any:
        shapes = {"given": ((3, width), 0.5), "bias": ((3, width), 0), "out": ((width,), 0.2)}
        return _normal(seed, **shapes, kept=((width, 3 * width), width**-0.5))

    def loss(params: Any, batch: Data) -> Array:
        def advance(h: Array, x: Array) -> tuple[Array, Array]:
            given = x[None, :, None] * params["given"][:, None] + params["bias"][:, None]
            kept = jnp.split(h @ params["kept"], 3, axis=1)
            reset, update = (jax.nn.sigmoid(given[k] + kept[k]) for k in (0, 1))
            h += update * (jnp.tanh(given[2] + reset * kept[2]) - h)
            return h, h @ params["out"]

        values = batch[0].T
        _, guesses = jax.lax.scan(
            advance, jnp.zeros((values.shape[1], width), "float32"), values[:-1]
        )
        return jnp.mean((guesses - values[1:])[4:] ** 2)

    return Task(start, loss, batch_size=32, **_split((waves,), 2000))


def regularised() -> Task:
    """Batch norm, dropout and weight decay, on few data with a fifth of the labels wrong.

    It is scored without dropout, and with the statistics of the whole set that is scored.
    """
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((8000, 20), np.float32)
    teacher = random_layers(98, (20, 16, 5), np.float32)
    labels = np.asarray(network(teacher, inputs, jnp.tanh)).argmax(-1)
    labels = np.where(rng.random(len(labels)) < 0.2, rng.integers(5, size=len(labels)), labels)

    def start(seed: int) -> Any:
        weights = [w for w, _ in random_layers(seed, (20, 64, 64, 5), np.float32)]
        ones = jnp.ones(64, "float32")
        return {"weights": weights, "gains": [ones] * 2, "shifts": [0 * ones] * 2}

    def loss(params: Any, batch: Data, key: Array | None = None) -> Array:
        x = batch[0]
        is_kept = (
            None if key is None else jax.random.bernoulli(key, np.float32(0.8), (2, len(x), 64))
        )
        for k, (gain, shift) in enumerate(zip(params["gains"], params["shifts"], strict=True)):
            x = jax.nn.relu(jax.nn.standardize(x @ params["weights"][k], axis=0) * gain + shift)
            x = x if is_kept is None else is_kept[k] * x / 0.8
        scores = x @ params["weights"][-1]
        return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()

    options: Any = {"decay": 0.1, "noisy_loss": loss}
    return Task(start, loss, batch_size=64, **options, **_split((inputs, labels), 4000))


TUNED = {task.__name__: task for task in (mlp, transformer, factorisation, physics)}
"""The defaults of `minibatch` were set on these alone."""
TASKS = TUNED | {task.__name__: task for task in (convolutional, logistic, recurrent, regularised)}
