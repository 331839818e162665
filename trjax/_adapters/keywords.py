"""Sharing the keywords of an Optax update among the user's functions."""

import difflib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from .._inputs.mistakes.caller import warn

Function = Callable[..., Any] | None


def with_data(functions: Sequence[Function], data: dict[str, Any]) -> list[Any]:
    """A chain hands every link all the keywords, so a function gets only those that it takes."""
    if not data:
        return list(functions)
    bound, spare, defaulted = [], set(data), set()
    for function in functions:
        if function is None:
            bound.append(None)
            continue
        parameters = inspect.signature(function).parameters
        takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        taken = {name: item for name, item in data.items() if takes_all or name in parameters}
        bound.append(functools.partial(function, **taken))
        spare -= taken.keys()
        defaulted |= {name for name, p in parameters.items() if p.default is not p.empty}
    # A spare keyword may be another link's. It is suspect only if a like-named default stands in.
    for name in sorted(spare):
        for match in difflib.get_close_matches(name, defaulted - data.keys(), n=1):
            warn(
                f"No function passed to `update` takes `{name}`, and `{match}` keeps its default. "
                f"If that one is meant, pass `{match}=`."
            )
    return bound
