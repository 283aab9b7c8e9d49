"""A quadratic program as a file states it."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from copocone.errors import counted
from copocone.runtime.storage import Matrix


@dataclass(frozen=True)
class Indicator:
    """The row with this index must hold only if the binary variable has this value, 0 or 1."""

    row: int
    variable: int
    value: int


@dataclass(frozen=True)
class OrderedSet:
    """An SOS set of type 1 or 2: at most `kind` of the distinct `members` are not 0, and those are adjacent."""

    kind: int
    members: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class ProgramData:
    """Minimise or maximise x'Qx + c'x + constant, where row_lower <= Ax <= row_upper and lb <= x <= ub.

    Q is symmetric, and has no factor 1/2. It is sparse only if it is large. A missing bound is infinite. A binary
    variable is an integer between 0 and 1. A row i with a symmetric P in `products[i]` has x'Px added to it. A row has
    at most one indicator. A `semicontinuous` variable is 0 or lies within its bounds, and is semi-integer if integer.
    """

    Q: Matrix
    c: np.ndarray
    constant: float
    maximise: bool
    A: scipy.sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray
    names: list[str]
    row_names: list[str]
    products: dict[int, scipy.sparse.coo_array] = field(default_factory=dict)
    indicators: tuple[Indicator, ...] = ()
    ordered_sets: tuple[OrderedSet, ...] = ()
    semicontinuous: tuple[int, ...] = ()
    #: The name of the variable that SCIP adds for x'Qx when it reads this file.
    objective_variable: str | None = None

    def activities(self, x: np.ndarray) -> np.ndarray:
        """Return the value of each row at x."""
        values = self.A @ x
        for i, P in self.products.items():
            values[i] += P.data @ (x[P.row] * x[P.col])
        return values

    def summary(self) -> str:
        """Return the sense, and the numbers of variables and rows of each kind."""
        binary = int((self.integer & (self.lb >= 0) & (self.ub <= 1)).sum())
        integer = int(self.integer.sum()) - binary
        variables = {"binary": binary, "integer": integer, "semicontinuous": len(self.semicontinuous)}
        rows = {"quadratic": len(self.products), "indicator": len(self.indicators)}
        parts = ["maximise" if self.maximise else "minimise", _with_kinds(len(self.names), "variable", variables)]
        if self.row_names:
            parts.append(_with_kinds(len(self.row_names), "row", rows))
        if self.ordered_sets:
            parts.append(counted(len(self.ordered_sets), "SOS set"))
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"<ProgramData: {self.summary()}>"


def _with_kinds(count: int, noun: str, kinds: dict[str, int]) -> str:
    details = ", ".join(f"{number} {kind}" for kind, number in kinds.items() if number)
    return f"{counted(count, noun)} ({details})" if details else counted(count, noun)
