"""Compilation of inner loops."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets them vectorise. No bound depends on the rounding in a compiled loop of the core.
OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "nsz", "contract"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """Compile with Numba on first use, cached on disk wherever some folder can be written."""
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return cast(Function, numba.njit(**OPTIONS)(function))
    # Numba has no public way to survive a cache that fails later, as on a full disk.
    if (cache := getattr(dispatcher, "_cache", None)) is not None:
        cache._guard_against_spurious_io_errors = lambda: _forgiving(cache)
    return cast(Function, dispatcher)


@contextmanager
def _forgiving(cache: Any) -> Iterator[None]:
    try:
        yield
    # An index from an older release may name a module or a class that has moved.
    except (OSError, ImportError, AttributeError):
        # The index is written first, and must not be left to name the code of an older source.
        with suppress(OSError):
            cache.flush()


def inlined(function: Function) -> Function:
    """A piece of a compiled loop, which becomes part of each caller."""
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))
