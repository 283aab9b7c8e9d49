"""The verifier's limits on work. They are counted, so a certificate passes or fails alike on every machine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from copocone import limits
from copocone.contract.approximation import Size

# A certificate that is itself large may ask for more: this many steps for each value that it holds.
STEPS_PER_VALUE = 1000
# Listing a monomial takes about one step for this many of its factors.
FACTORS_PER_STEP = 10
# A number counts once more for each multiple of this length.
LONG_BITS = 512

_allowance: ContextVar[int | None] = ContextVar("earned", default=None)


@contextmanager
def limited_for(content: Any) -> Iterator[None]:
    """Apply the work limits while this certificate is checked. They do not apply while one is being made."""
    token = _allowance.set(STEPS_PER_VALUE * _values_in(content))
    try:
        yield
    finally:
        _allowance.reset(token)


def _values_in(content: Any) -> int:
    """Return the number of scalars in nested lists and dicts. A shared container counts once."""
    count = 0
    pending = [content]
    seen = set()
    while pending:
        value = pending.pop()
        if not isinstance(value, dict | list):
            count += 1
        elif id(value) not in seen:
            seen.add(id(value))
            pending.extend(value.values() if isinstance(value, dict) else value)
    return count


def check_steps(steps: int, what: str) -> None:
    """Refuse a part of the check, before it starts, that would take too many steps. A step handles one fraction."""
    if (allowance := _allowance.get()) is not None:
        limits.VERIFIER_WORK.check(steps - allowance, f"beyond what the certificate's own size allows, {what} takes")


def cone_steps(size: Size, r: int) -> int:
    """Return the work of building a cone at level r: a monomial for each row and, with blocks, each nonzero."""
    monomials = size.rows + (size.nonzeros if size.blocks else 0)
    return size.nonzeros + size.rows + monomials * (r + 2) // FACTORS_PER_STEP


def replay(search: Iterable[int], place: str, bits: int = 0) -> None:
    """Run a search on numbers of this length to its end. Its work cannot be predicted, so it is counted."""
    limit = float("inf") if _allowance.get() is None else limits.REPLAY_WORK.value
    weight = (1 + bits // LONG_BITS) ** 2
    done = 0
    for work in search:
        done += weight * work
        if done > limit:
            limits.REPLAY_WORK.check(done, f"{place}: the search has not ended after")
