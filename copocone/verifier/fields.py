"""Reading the fields of a certificate, none of which is trusted."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq, fmpz

from copocone import limits
from copocone.errors import CertificateError
from copocone.formats.text.decoding import quote
from copocone.verifier.work import check_steps

FORMAT = "copocone-certificate"
VERSION = 3
#: An integer, a fraction or a decimal. The groups are the leading digits, the denominator and the decimals.
NUMBER = re.compile(r"(-?[0-9]+)(?:/(0*[1-9][0-9]*)|\.([0-9]+))?")
# About what a fraction takes in an array, with its temporary copies.
FRACTION_BYTES = 300
# About the fractions that it takes to set up a variable of a program, with its range.
STEPS_PER_VARIABLE = 10


def require(condition: Any, message: str) -> None:
    if not condition:
        raise CertificateError(message)


@dataclass(frozen=True)
class Field:
    """A value from the file, and its place there."""

    value: Any
    place: str = ""

    def _expect(self, condition: bool, wanted: str) -> None:
        if not condition:
            raise CertificateError(f"{self.place or 'the certificate'} is {self.quoted}, but must be {wanted}")

    @property
    def quoted(self) -> str:
        """The value for a message. Python refuses to print an integer of thousands of digits, or a deep nest."""
        try:
            return quote(self.value)
        except (ValueError, RecursionError):
            return "too long to print"

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> Field:
        """Return a member of an object. An absent member is false, and reading its value raises an error."""
        self._expect(isinstance(self.value, dict), "an object")
        return Field(self.value.get(key), f"{self.place}.{key}".lstrip("."))

    def only(self, *keys: str) -> Field:
        """Return this object if it has no other members. An unchecked member would look like part of the proof."""
        self._expect(isinstance(self.value, dict), "an object")
        unknown = self.value.keys() - set(keys)
        if unknown:
            key = next(iter(unknown))
            raise CertificateError(f"{self.place or 'the certificate'} has the unknown member {quote(key)}")
        return self

    def entries(self, length: int | None = None) -> list[Field]:
        fits = isinstance(self.value, list) and length in (None, len(self.value))
        self._expect(fits, "a list" if length is None else f"a list of length {length}")
        return [Field(entry, f"{self.place}[{k}]") for k, entry in enumerate(self.value)]

    def optional_entries(self) -> list[Field]:
        """Return the entries of a list, or none if the member is absent."""
        return self.entries() if self else []

    def items(self) -> list[Any]:
        """Return the raw entries of a long list, for a caller that checks each entry itself."""
        self._expect(isinstance(self.value, list), "a list")
        return self.value

    def choice(self, *options: Any) -> Any:
        self._expect(any(type(o) is type(self.value) and o == self.value for o in options), f"one of {options}")
        return self.value

    def text(self) -> str:
        self._expect(isinstance(self.value, str), "a string")
        return self.value

    def index(self, stop: float = float("inf"), start: int = 0) -> int:
        self._expect(type(self.value) is int and start <= self.value < stop, f"a whole number in [{start}, {stop})")
        return self.value

    def order(self) -> int:
        """Return the order of a matrix, given as a number or by its rows, if it is within the limits."""
        n = len(self.value) if isinstance(self.value, list) and self.value else self.index(start=1)
        check_order(n, self.place)
        return n

    def variables(self) -> int:
        """Return the number of a sparse program's variables, given likewise, if it is within the limits."""
        n = len(self.value) if isinstance(self.value, list) and self.value else self.index(start=1)
        limits.check_nonzeros(n, f"{self.place} gives {limits.count(n)} variables")
        check_steps(STEPS_PER_VARIABLE * n, self.place)
        return n

    def number(self) -> fmpq:
        if type(self.value) is int:
            return fmpq(self.value)
        match = NUMBER.fullmatch(self.value) if isinstance(self.value, str) else None
        self._expect(match is not None, "an integer, or a string such as '-2/3' or '0.25'")
        assert match is not None
        digits, denominator, decimals = match.groups(default="")
        return fmpq(fmpz(digits + decimals), fmpz(denominator or 1) * fmpz(10) ** len(decimals))

    def nonnegative(self) -> fmpq:
        number = self.number()
        self._expect(number >= 0, "at least 0")
        return number

    def vector(self, length: int | None = None, *, nonnegative: bool = False) -> np.ndarray:
        read = Field.nonnegative if nonnegative else Field.number
        return np.array([read(entry) for entry in self.entries(length)], dtype=object)

    def rows(self, width: int, count: int | None = None, *, nonnegative: bool = False) -> np.ndarray:
        rows = [row.vector(width, nonnegative=nonnegative) for row in self.entries(count)]
        return np.array(rows, dtype=object).reshape(len(rows), width)

    def square(self, n: int | None = None) -> np.ndarray:
        n = self.order() if n is None else n
        return self.rows(n, n)

    def symmetric(self, n: int | None = None) -> np.ndarray:
        matrix = self.square(n)
        require((matrix == matrix.T).all(), f"{self.place} is not symmetric")
        return matrix

    def triangle(self, n: int, *, diagonal: bool = True) -> dict[tuple[int, int], fmpq]:
        """A sparse symmetric matrix, as [i, j, value] with i <= j."""
        result = {}
        for entry in self.entries():
            first, second, value = entry.entries(3)
            i = first.index(n)
            key = i, second.index(n, start=i if diagonal else i + 1)
            require(key not in result, f"{entry.place} repeats an entry")
            result[key] = value.number()
        return result

    def sparse(self, n: int) -> dict[int, fmpq]:
        """A sparse vector, as [index, value]."""
        pairs = [entry.entries(2) for entry in self.entries()]
        result = {index.index(n): value.number() for index, value in pairs}
        require(len(result) == len(pairs), f"{self.place} repeats an index")
        return result


def check_order(n: int, what: str) -> None:
    """Raise an error if a dense matrix of fractions of this order exceeds a limit."""
    limits.ORDER.check(n, f"the order of {what} is")
    limits.MEMORY.check(FRACTION_BYTES * n * n, f"in fractions, {what} needs about")
    check_steps(n * n, f"{what}, of order {limits.count(n)},")


def maximises(data: Field) -> bool:
    return data["sense"].choice("min", "max") == "max"
