"""SciPy's result, as a pytree."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.core import Tracer

from ..._results.messages import describe
from ..._results.status import Status

_REWORDED = {
    Status.MAX_STEPS: "The limit on iterations or evaluations came first. Raise it.",
    Status.STOPPED: "`callback` or Ctrl-C ended the solve.",
}
"""The core's own messages name arguments that SciPy's calls don't have."""


class Codes(NamedTuple):
    """One method's `status` for each `Status`, in order. Several may share a code."""

    converged: int
    max_steps: int
    stalled: int
    nonfinite: int
    unbounded: int
    infeasible: int
    invalid_input: int
    stopped: int


@jax.tree_util.register_pytree_node_class
class OptimizeResult(scipy.optimize.OptimizeResult):
    """SciPy's result, which a function under `jit` or `vmap` may also return.

    From a plain call its fields are NumPy arrays and Python scalars. `message` is there whenever
    `status` is concrete.
    """

    def tree_flatten(self) -> tuple[list[Any], Any]:
        fields = {name: value for name, value in self.items() if name not in ("message", "method")}
        return [*fields.values(), self._outcome()], (tuple(fields), self.get("method"))

    @classmethod
    def tree_unflatten(cls, shared: Any, values: Any) -> "OptimizeResult":
        (names, method), (*values, outcome) = shared, values
        result = cls(zip(names, values, strict=True))
        vars(result)["outcome"] = outcome
        if method is not None:
            result["method"] = method
        if _is_status(outcome):
            result["message"] = _reworded(describe(np.asarray(outcome)))
        return result

    def _outcome(self) -> Any:
        """The `Status` behind `status`. A pickle from release 0.1.0 holds a table in its place."""
        if codes := vars(self).get("codes"):
            return np.argmax(np.equal.outer(self["status"], codes), axis=-1)
        return vars(self).get("outcome")


def _is_status(leaf: Any) -> bool:
    """A map over a result may have put anything there."""
    if not eqx.is_array_like(leaf) or not is_concrete(leaf):
        return False
    return np.asarray(leaf).dtype.kind == "i" and bool(np.isin(leaf, list(Status)).all())


def _reworded(message: str) -> str:
    for status, words in _REWORDED.items():
        message = message.replace(describe(np.asarray(status)), words)
    return message


def is_concrete(value: Any) -> bool:
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def as_result(solution: Any, codes: Codes, **fields: Any) -> OptimizeResult:
    is_plain, status = is_concrete(solution.status), on_host(solution.status)
    shared = {
        "success": status == Status.CONVERGED if is_plain else solution.success,
        "status": (np if is_plain else jnp).asarray(codes)[status],
        "nit": solution.stats.steps,
        "nfev": solution.stats.value_evals,
        "njev": solution.stats.grad_evals,
    }
    fields = {name: value for name, value in (shared | fields).items() if value is not None}
    result = OptimizeResult(jax.tree.map(on_host, fields))
    vars(result)["outcome"] = status
    if is_plain:
        result["message"] = _reworded(solution.message)
    return result


def trial_counts(solution: Any) -> dict[str, Any]:
    """`nfev` and `njev` as a limit on evaluations counts them: the start and the trial points.

    The probes of the optimality test are left out, since no limit stops them.
    """
    points, gradients = on_host(solution.stats.steps) + 1, on_host(solution.stats.grad_evals)
    least = min if is_concrete((points, gradients)) else jnp.minimum
    return {"nfev": points, "njev": least(points, gradients)}


def on_host(leaf: Any) -> Any:
    if not eqx.is_array(leaf) or isinstance(leaf, Tracer):
        return leaf
    array = np.array(leaf)
    return array.item() if not array.ndim and array.dtype.kind in "bi" else array[()]


def announce(result: OptimizeResult) -> None:
    """What `disp` and `verbose` ask for."""
    if "message" not in result:
        raise ValueError("A traced solve can't print. Leave out `disp` or `verbose`.")
    print(f"{result.message} Steps: {result.nit}. Evaluations: {result.nfev}.")
