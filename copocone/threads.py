"""How many cores this process may use."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

VARIABLE = "COPOCONE_THREADS"


def available() -> int:
    """Every core that the process may run on, unless COPOCONE_THREADS says fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get(VARIABLE, "").strip()
    return max(1, min(cores, int(wanted))) if wanted.isdecimal() else cores


def blas(threads: int) -> AbstractContextManager[Any]:
    """Limit the threads of BLAS and LAPACK inside a `with` block."""
    return _controller().limit(limits=threads, user_api="blas")


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries that are loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
