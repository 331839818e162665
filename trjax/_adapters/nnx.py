"""Under Flax's `nnx.Optimizer` a loss takes the model, but a transformation gets its parameters."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._inputs.mistakes.caller import arguments_of


class Model(NamedTuple):
    """All of it but the parameters."""

    graph: Any
    counts: Any
    """How far each random stream had come before the caller's own pass."""
    rest: Any

    def with_parameters(self, params: Any) -> Any:
        """A copy, so that a trial leaves the statistics and the streams as they are."""
        return sys.modules["flax.nnx"].merge(self.graph, params, self.counts, self.rest, copy=True)


def model_for(loss: Callable[[Any], Any], params: Any) -> Model | None:
    """The one that is being updated, if the loss can't take the parameters alone."""
    nnx: Any = sys.modules.get("flax.nnx")
    call = nnx and isinstance(params, nnx.State) and arguments_of(nnx.Optimizer.update)
    if not call:
        return None
    try:
        jax.eval_shape(lambda params: loss(params), params)
    except (AttributeError, TypeError):
        graph, _, counts, rest = nnx.split(call["model"], call["self"].wrt, nnx.RngCount, ...)
    else:
        return None
    if jax.tree.leaves(counts):
        # One more pass shows how far each moves a stream. Under `jit` only its counting is kept.
        loss(copy := Model(graph, counts, rest).with_parameters(params))
        later = nnx.state(copy, nnx.RngCount)
        counts = jax.tree.map(lambda now, later: now - (later - now), counts, later)
    return Model(graph, counts, rest)


def taking_parameters(function: Callable[[Any], Any], model: Model | None) -> Callable[[Any], Any]:
    return function if model is None else lambda params: function(model.with_parameters(params))
