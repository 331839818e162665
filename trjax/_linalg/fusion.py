"""A barrier to fusion that only the CPU's compiler sees.

On an accelerator each barrier is one more kernel to launch. `by_platform` would do the same job,
but it takes many times as long to trace, and a solve has hundreds of these.
"""

from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def cpu_barrier(x: Array) -> Array:
    return _BARRIER.bind(x)


_BARRIER = Primitive("trjax_cpu_barrier")
_BARRIER.def_impl(lambda x: x)
_BARRIER.def_abstract_eval(lambda x: x)
mlir.register_lowering(_BARRIER, lambda _, x: [x])
mlir.register_lowering(
    _BARRIER, mlir.lower_fun(lax.optimization_barrier, multiple_results=False), platform="cpu"
)
ad.deflinear2(_BARRIER, lambda cotangent, _: [cpu_barrier(cotangent)])
batching.primitive_batchers[_BARRIER] = lambda xs, axes: (cpu_barrier(*xs), *axes)
