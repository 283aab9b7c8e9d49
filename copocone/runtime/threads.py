"""How many cores a run may use."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

VARIABLE = "COPOCONE_THREADS"

_share: ContextVar[int | None] = ContextVar("share", default=None)
_lock, _restore, _users = threading.Lock(), ExitStack(), list[int]()


def available() -> int:
    """Every core that the process may run on, unless COPOCONE_THREADS or `limited` says fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get(VARIABLE, "").strip()
    return max(1, min(cores, int(wanted) if wanted.isdecimal() else cores, _share.get() or cores))


def idle() -> int:
    """The cores that other processes have lately left free, and at least one."""
    load = os.getloadavg()[0] if hasattr(os, "getloadavg") else 0.0
    others = max(0, round(load) - 1)
    return max(1, (os.cpu_count() or 1) - others)


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Give the runs in this thread their share of the cores."""
    token = _share.set(threads)
    try:
        yield
    finally:
        _share.reset(token)


@contextmanager
def blas(threads: int) -> Iterator[None]:
    """Limit the threads of BLAS and LAPACK. That is global, so the first run in sets it and the last restores it."""
    with _lock:
        if not _users:
            _restore.enter_context(_controller().limit(limits=threads, user_api="blas"))
        _users.append(threads)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _restore.close()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries that are loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
