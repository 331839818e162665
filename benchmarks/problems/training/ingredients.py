"""The data and the network that the training tasks share."""

import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

Layers = list[tuple[Array, Array]]


def digits() -> tuple[np.ndarray, np.ndarray]:
    """Pixels in [0, 1] and labels. They are shuffled, because they come grouped by writer."""
    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return pixels[order] / 16, labels[order]


def random_layers(seed: int, widths: Sequence[int], dtype: type = np.float64) -> Layers:
    rng = np.random.default_rng(seed)
    layers = [
        (rng.normal(0, inputs**-0.5, (inputs, outputs)).astype(dtype), np.zeros(outputs, dtype))
        for inputs, outputs in itertools.pairwise(widths)
    ]
    return jax.device_put(layers)


def network(layers: Layers, x: Array, activation: Callable[[Array], Array] = jax.nn.relu) -> Array:
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    weights, bias = layers[-1]
    return x @ weights + bias


def cross_entropy(layers: Layers, pixels: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(network(layers, pixels), labels).mean()
