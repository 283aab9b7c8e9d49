"""Stated limits. An environment variable raises each; docs/limits.md lists them."""

import math
import os
from dataclasses import dataclass

from copocone.errors import InputError, TooLargeError


@dataclass(frozen=True)
class Limit:
    """A ceiling on one quantity, read from the environment each time it is used."""

    variable: str
    default: float
    unit: str = ""

    @property
    def value(self) -> float:
        text = os.environ.get(self.variable, "").strip()
        if not text:
            return self.default
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not value > 0:
            raise InputError(f"{self.variable} is {text!r}, but must be a positive number, such as 8e9")
        return value

    def check(self, amount: float, what: str, advice: str = "") -> None:
        """Refuse an `amount` past the limit. `what` starts the message: 'the order of C is'."""
        if amount > self.value:
            raise TooLargeError(
                f"{what} {self.show(amount)}, past the limit of {self.show(self.value)}. "
                f"{advice + ' ' if advice else ''}Set {self.variable} to raise the limit."
            )

    def show(self, amount: float) -> str:
        if self.unit != "bytes":
            return f"{count(amount)} {self.unit}".strip()
        for unit, factor in (("GB", 10**9), ("MB", 10**6)):
            if amount >= factor:
                return f"{count(amount // factor) if amount >= 100 * factor else f'{amount / factor:.3g}'} {unit}"
        return f"{count(amount)} bytes"


def count(amount: float) -> str:
    """A count for a message. It may be an integer far too large for a float."""
    if amount < 1e15:
        return f"{int(amount):,}"
    return "infinity" if amount == math.inf else f"about 1e{round(math.log10(amount))}"


FILE_SIZE = Limit("COPOCONE_MAX_FILE_SIZE", 1e9, "bytes")
ORDER = Limit("COPOCONE_MAX_ORDER", 10_000)
LEVEL = Limit("COPOCONE_MAX_LEVEL", 200)
JSON_DEPTH = Limit("COPOCONE_MAX_JSON_DEPTH", 32, "levels")
MEMORY = Limit("COPOCONE_MAX_MEMORY", 8e9, "bytes")
SCANNED_ROWS = Limit("COPOCONE_MAX_SCANNED_ROWS", 1e20, "rows")
VERIFIER_WORK = Limit("COPOCONE_MAX_VERIFIER_WORK", 1e7, "steps")
REPLAY_WORK = Limit("COPOCONE_MAX_REPLAY_WORK", 5e9, "steps")

# A run takes about this many bytes for each entry of a dense matrix: its copies, and the arrays of a relaxation.
RUN_BYTES = 200
# With no lift, it takes about this many for each variable and each nonzero: in fractions, and in a linear program.
NONZERO_BYTES = 1500


def check_nonzeros(number: int, what: str) -> None:
    """Refuse a quadratic program that even linear nodes could not hold. `what` is a clause that describes it."""
    MEMORY.check(NONZERO_BYTES * int(number), f"{what}: even with no lift, a run needs about")


def check_densifiable(order: int, what: str) -> None:
    """Refuse sparse data, which may be tiny, before it is made into dense matrices that no run could hold."""
    ORDER.check(order, f"the order of {what} is")
    largest = math.isqrt(int(min(MEMORY.value, 1e30)) // RUN_BYTES)
    found = f"{what} has order {count(order)} and would be held dense: a run needs about"
    MEMORY.check(RUN_BYTES * int(order) ** 2, found, f"What would fit: an order up to {count(largest)}.")
