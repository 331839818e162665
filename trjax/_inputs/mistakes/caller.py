"""Who made this call: the line that a warning should point at, and the wrappers on the way."""

import inspect
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

_LIBRARIES = {"trjax", "jax", "equinox", "optax", "optimistix", "flax", "contextlib"}


def warn(message: str) -> None:
    """A `UserWarning` at the user's own line, however deep in these libraries it arises."""
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in _callers()]
    level = next((i for i, name in enumerate(packages, 1) if name not in _LIBRARIES), 1)
    warnings.warn(message, UserWarning, stacklevel=level)


def is_called_from(function: Callable[..., Any]) -> bool:
    return any(frame.f_code is function.__code__ for frame in _callers())


def arguments_of(function: Callable[..., Any]) -> dict[str, Any] | None:
    """Of the innermost call of this function that is under way."""
    code = inspect.unwrap(function).__code__
    return next((dict(frame.f_locals) for frame in _callers() if frame.f_code is code), None)


def _callers() -> list[FrameType]:
    """The frames above this one, innermost first."""
    frames, frame = [], inspect.currentframe()
    while frame := frame and frame.f_back:
        frames.append(frame)
    return frames
