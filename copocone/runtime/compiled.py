"""Compilation of inner loops, by Numba. The time that it takes counts against no time limit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types

from copocone.runtime import compilation

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets them vectorise. No bound depends on the order of the roundings in a compiled loop of the core.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "nsz", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _Watch(event.Listener):
    """Tells `compilation` when a loop of ours, or of a built-in cone, is compiled. Loading one is no such event."""

    def on_start(self, happening: event.Event) -> None:
        if _is_ours(happening):
            compilation.begin()

    def on_end(self, happening: event.Event) -> None:
        if _is_ours(happening):
            compilation.end()


def _is_ours(happening: event.Event) -> bool:
    return str(happening.data["dispatcher"].py_func.__module__).startswith("copocone")


event.register("numba:compile", _Watch())


def compiled(function: Function) -> Function:
    """Compile with Numba on first use, cached on disk wherever some folder can be written.

    What Python calls must return no named tuple: Numba crashes if Ctrl-C comes while it makes one.
    """
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return cast(Function, _with_one_signature(numba.njit(**OPTIONS)(function)))
    # Numba has no public way to survive a cache that fails later, as on a full disk.
    if (cache := getattr(dispatcher, "_cache", None)) is not None:
        cache._guard_against_spurious_io_errors = lambda: _forgiving(cache)
    return cast(Function, _with_one_signature(dispatcher))


def subroutine(function: Function) -> Function:
    """A function that only compiled loops call, and that makes no array. It compiles about twice as fast."""
    options = {**OPTIONS, "no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, _with_one_signature(numba.njit(**options)(function)))


def _with_one_signature(dispatcher: Any) -> Any:
    """Keep Numba from compiling a function again for each constant that a compiled caller passes to it."""
    if (template := getattr(dispatcher, "get_call_template", None)) is not None:
        dispatcher.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    return dispatcher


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
