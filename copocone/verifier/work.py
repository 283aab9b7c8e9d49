"""The verifier's limits on work. They are counted, so a certificate passes or fails alike on every machine."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from flint import fmpq, fmpz

from copocone import limits
from copocone.contract.approximation import Size

# A certificate that is itself large may ask for more: this many steps for each value that it holds.
STEPS_PER_VALUE = 1000
# Listing a monomial takes about one step for this many of its factors.
FACTORS_PER_STEP = 10
# A number counts once more for each multiple of this length.
LONG_BITS = 512


@dataclass
class _Count:
    """The work of the parts that are `ended`, and the most that the `current` part has asked for."""

    ended: int = 0
    current: int = 0

    def total_with(self, work: int) -> int:
        self.current = max(self.current, work)
        return self.ended + work

    def end_part(self) -> None:
        self.ended += self.current
        self.current = 0


@dataclass(frozen=True)
class _Budget:
    """The steps that a certificate's size allows, and the work that it has asked for."""

    allowance: int
    steps: _Count
    replayed: _Count


_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def limited_for(content: Any) -> Iterator[None]:
    """Apply the work limits while this certificate is checked. They do not apply while one is being made."""
    token = _budget.set(_Budget(STEPS_PER_VALUE * _values_in(content), _Count(), _Count()))
    try:
        yield
    finally:
        _budget.reset(token)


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
    if (budget := _budget.get()) is not None:
        excess = budget.steps.total_with(steps) - budget.allowance
        with_others = ", with the parts before it," if budget.steps.ended else ""
        limits.VERIFIER_WORK.check(excess, f"beyond what the certificate's own size allows, {what}{with_others} takes")


class Tally:
    """Adds up the steps of one part of a check, which is named by `what`."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._steps = 0

    def add(self, steps: int) -> None:
        """Refuse these steps, before they are taken, if the sum is then too large."""
        self._steps += steps
        check_steps(self._steps, self._what)

    def counted(self, number: fmpq) -> fmpq:
        """Return a number that has just been computed, after adding the steps that it took if it is long."""
        if (bits := number.height_bits()) >= LONG_BITS:
            self.add(addition_steps(bits))
        return number


def end_part() -> None:
    """Count the work since the last call against all that follows. A proof may have any number of such parts."""
    if (budget := _budget.get()) is not None:
        budget.steps.end_part()
        budget.replayed.end_part()


def check_bits(bits: int, what: str) -> None:
    """Refuse to make numbers of this total length. A long number is stored once, but may be copied to many entries."""
    if _budget.get() is not None:
        check_steps(bits // LONG_BITS, what)
        limits.MEMORY.check(bits // 8, f"in fractions, {what} needs about")


def addition_steps(bits: int) -> int:
    """Return the steps of a sum of two fractions of this length. Its greatest common divisor takes most of them."""
    return math.isqrt((1 + bits // LONG_BITS) ** 3)


def common_denominator_length(numbers: Iterable[fmpq]) -> int:
    """Return the length in bits of the least common denominator. It is found in pairs, which is nearly linear work."""
    denominators = list(dict.fromkeys(number.q for number in numbers))
    while len(denominators) > 1:
        pairs = zip_longest(denominators[::2], denominators[1::2], fillvalue=fmpz(1))
        denominators = [first.lcm(second) for first, second in pairs]
    return sum(denominator.bit_length() for denominator in denominators)


def longest(numbers: Iterable[fmpq]) -> int:
    """Return the length in bits of the longest of these numbers."""
    return max((number.height_bits() for number in numbers), default=0)


def total_length(numbers: Iterable[fmpq]) -> int:
    """Return the sum of the lengths in bits of these numbers."""
    return sum(number.height_bits() for number in numbers)


def cone_steps(size: Size, r: int) -> int:
    """Return the work of building a cone at level r: a monomial for each row and, with blocks, each nonzero."""
    monomials = size.rows + (size.nonzeros if size.blocks else 0)
    return size.nonzeros + size.rows + monomials * (r + 2) // FACTORS_PER_STEP


def replay(search: Iterable[int], place: str, bits: int = 0) -> None:
    """Run a search on numbers of this length to its end. Its work cannot be predicted, so it is counted."""
    budget = _budget.get()
    limit = float("inf") if budget is None else limits.REPLAY_WORK.value
    count = _Count() if budget is None else budget.replayed
    weight = (1 + bits // LONG_BITS) ** 2
    done = 0
    for work in search:
        done += weight * work
        if (total := count.total_with(done)) > limit:
            limits.REPLAY_WORK.check(total, f"{place}: the search has not ended after")
