"""JAX's complaints about a differentiation mode, restated with the option that cures them."""

import contextlib
from collections.abc import Iterator

_REMEDIES = {
    "Reverse-mode differentiation does not work for lax.while_loop": (
        "The objective holds a `while_loop`, or a `fori_loop` with traced limits, which JAX can't "
        'differentiate in reverse mode. Pass `autodiff="forward"`.'
    ),
    "forward-mode autodiff (jvp) to a custom_vjp": (
        "The objective holds a `custom_vjp`, which JAX can't differentiate in forward mode. "
        'Pass `autodiff="reverse"`.'
    ),
}


@contextlib.contextmanager
def explain_autodiff_errors() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        for complaint, remedy in _REMEDIES.items():
            if complaint in str(error):
                raise type(error)(remedy) from error
        raise
