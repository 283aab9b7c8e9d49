"""Indicator constraints, SOS sets and semicontinuous variables, stated exactly by complementarity pairs.

| Given | Stated as |
| --- | --- |
| z = 1 implies l <= g(x) <= u | l <= g(x) - s <= u and z s = 0, with a slack s |
| z = 0 implies the same | The same for the binary complement 1 - z |
| SOS set of type k | x_i x_j = 0 for any two members that are k or more places apart |
| Long SOS set of type 2, with x >= 0 | (x_1 + ... + x_i) (x_{i+2} + ... + x_m) = 0, with a variable for each sum |
| x = 0 or 0 < l <= x <= u | 0 <= x <= u, x + l w >= l and w x = 0, with a binary w. It is mirrored if u < 0. |

The auxiliary variables come after the user's. A certificate is compared with this construction, so a change to it
stops stored certificates from matching their files.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.exact.box import Range
from copocone.exact.intervals import Quadratic
from copocone.exact.rational import binary, intended, nearest
from copocone.formats.programs.program_data import Indicator, OrderedSet, ProgramData
from copocone.reformulation.lifted import Lifted
from copocone.runtime import storage
from copocone.standard.quadratic_program import QuadraticProgram

# A slack's bound is rounded up to this many bits. That loses a millionth at most, and never looks like rounded data.
SLACK_BITS = 21
# A slack gets no bound beyond this size, from which solvers take a bound as infinite.
LARGEST_SLACK = 10**20
# Past this length, branching on partial sums (Beale and Tomlin, 1970) saves more than their variables cost.
LONGEST_PAIRWISE_SET = 20


class Disjunctive(Lifted):
    """The family of a program given as plain data. Its results show the user's variables, and no auxiliary ones."""

    def __init__(self, data: ProgramData) -> None:
        self._data = data
        self._names = data.names
        super().__init__(*self._stated_by(data))

    def _stated_by(self, data: ProgramData) -> tuple[QuadraticProgram, dict[int, sparse.csr_array]]:
        return complementarity_form(data)

    def as_program(self) -> ProgramData:
        return self._data

    def extended(self, x: np.ndarray) -> np.ndarray:
        return np.array(_Extension(self._data, x).values)

    def reported(self, x: np.ndarray) -> np.ndarray:
        return x[: len(self._names)]

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        return {"x": dict(zip(self._names, self.reported(x).tolist(), strict=True))}


def complementarity_form(data: ProgramData) -> tuple[QuadraticProgram, dict[int, sparse.coo_array]]:
    """Return a program whose feasible points, cut to the user's variables, are those of `data`, and its products."""
    extension = _Extension(data, np.zeros(len(data.names)))
    n = len(extension.names)
    return extension.program(), {i: _padded(P, (n, n)) for i, P in data.products.items()}


class _Extension:
    """The program's variables and sides as they grow, and the entries that are added to its rows.

    `values` extends the point x to the auxiliary variables, so that it is feasible if x is.
    """

    def __init__(self, data: ProgramData, x: np.ndarray) -> None:
        self.data = data
        x = np.where(data.integer, x.round(), x)
        self.values: list[float] = x.tolist()
        self._activities = data.activities(x)
        self.names = list(data.names)
        self.lb: list[float] = data.lb.tolist()
        self.ub: list[float] = data.ub.tolist()
        self.integer: list[bool] = data.integer.tolist()
        self.row_lower: list[float] = data.row_lower.tolist()
        self.row_upper: list[float] = data.row_upper.tolist()
        self.entries: list[tuple[int, int, float]] = []
        self.pairs: list[tuple[int, int]] = []
        self._taken = set(data.names)
        self._complements: dict[int, int] = {}
        # These widen the bounds, from which the slacks get theirs.
        for j in data.semicontinuous:
            self.add_semicontinuous(j)
        for indicator in data.indicators:
            self.add_indicator(indicator)
        for ordered in data.ordered_sets:
            self.add_set(ordered)

    def add_variable(self, name: str, lower: float, upper: float, value: float, *, integer: bool) -> int:
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        self.names.append(name)
        self.values.append(value)
        self.lb.append(lower)
        self.ub.append(upper)
        self.integer.append(integer)
        return len(self.names) - 1

    def add_row(self, terms: dict[int, float], lower: float, upper: float) -> None:
        self.entries += [(len(self.row_lower), j, value) for j, value in terms.items()]
        self.row_lower.append(lower)
        self.row_upper.append(upper)

    def add_semicontinuous(self, j: int) -> None:
        lower = self.lb[j]
        upper = self.ub[j]
        if lower <= 0 <= upper:
            return
        self.lb[j] = min(lower, 0.0)
        self.ub[j] = max(upper, 0.0)
        is_nearer_to_zero = abs(self.values[j]) < min(abs(lower), abs(upper)) / 2
        is_off = self.add_variable(f"{self.names[j]} is off", 0.0, 1.0, float(is_nearer_to_zero), integer=True)
        self.pairs.append((j, is_off))
        if lower > 0:
            self.add_row({j: 1.0, is_off: lower}, lower, math.inf)
        else:
            self.add_row({j: 1.0, is_off: upper}, -math.inf, upper)

    def add_indicator(self, indicator: Indicator) -> None:
        i = indicator.row
        switch = indicator.variable if indicator.value else self.complement(indicator.variable)
        if self.row_lower[i] > self.row_upper[i]:
            # No slack meets such sides, and the row can never be switched on.
            self.add_row({switch: 1.0}, 0.0, 0.0)
            self.row_lower[i] = -math.inf
            self.row_upper[i] = math.inf
        function = self.function(i)
        box: Any = {j: (_exact(self.lb[j]), _exact(self.ub[j])) for j in function.variables}
        below = _greatest_violation(function, self.row_lower[i], box)
        above = _greatest_violation(-function, -self.row_upper[i], box)
        activity = self._activities[i]
        excess = 0.0 if self.values[switch] else activity - min(max(activity, self.row_lower[i]), self.row_upper[i])
        slack = self.add_variable(f"slack of {self.data.row_names[i]}", 0.0 - below, above, excess, integer=False)
        self.entries.append((i, slack, -1.0))
        self.pairs.append((switch, slack))

    def add_set(self, ordered: OrderedSet) -> None:
        members = ordered.members
        is_nonnegative = all(self.lb[j] >= 0 for j in members)
        if ordered.kind == 2 and len(members) > LONGEST_PAIRWISE_SET and is_nonnegative:
            heads = self.partial_sums(members[:-2])
            tails = self.partial_sums(members[2:][::-1])
            self.pairs += zip(heads, reversed(tails), strict=True)
        else:
            self.pairs += [(i, j) for k, i in enumerate(members) for j in members[k + ordered.kind :]]

    def partial_sums(self, members: tuple[int, ...]) -> list[int]:
        """Return variables for the first member, the sum of the first two, and so on."""
        first = members[0]
        sums = [first]
        for j in members[1:]:
            name = f"{self.names[first]} + ... + {self.names[j]}"
            total = self.add_variable(name, 0.0, math.inf, self.values[sums[-1]] + self.values[j], integer=False)
            self.add_row({sums[-1]: 1.0, j: 1.0, total: -1.0}, 0.0, 0.0)
            sums.append(total)
        return sums

    def complement(self, j: int) -> int:
        if j not in self._complements:
            self._complements[j] = self.add_variable(f"not {self.names[j]}", 0.0, 1.0, 1 - self.values[j], integer=True)
            self.add_row({j: 1.0, self._complements[j]: 1.0}, 1.0, 1.0)
        return self._complements[j]

    def function(self, i: int) -> Quadratic:
        """Return the function of the user's row i, in fractions."""
        row = self.data.A[[i]]
        linear = {j: intended(value) for j, value in zip(row.indices.tolist(), row.data.tolist(), strict=True)}
        products: dict[int, dict[int, fmpq]] = {}
        if i in self.data.products:
            for (j, k), value in self.data.products[i].todok().items():
                products.setdefault(int(j), {})[int(k)] = intended(float(value))
        return Quadratic(products, linear, fmpq(0))

    def program(self) -> QuadraticProgram:
        data = self.data
        shape = len(self.row_lower), len(self.names)
        added = len(self.names) - len(data.names)
        A = data.A
        if added:
            rows, columns, values = zip(*self.entries, strict=True)
            A = _padded(A, shape) + sparse.csr_array((values, (rows, columns)), shape)
        return QuadraticProgram(
            Q=storage.padded(data.Q, len(self.names)) if added else data.Q,
            c=np.pad(data.c, (0, added)),
            constant=data.constant,
            maximise=data.maximise,
            A=A,
            row_lower=np.array(self.row_lower, dtype=float),
            row_upper=np.array(self.row_upper, dtype=float),
            lb=np.array(self.lb, dtype=float),
            ub=np.array(self.ub, dtype=float),
            integer=np.array(self.integer, dtype=bool),
            pairs=np.unique(np.sort(np.array(self.pairs, dtype=int).reshape(-1, 2), axis=1), axis=0),
            names=self.names,
        )


def _greatest_violation(function: Quadratic, side: float, box: list[Range]) -> float:
    """Return a bound on how far the function falls below `side` within the box. It is never negative."""
    if side == -math.inf:
        return 0.0
    if (least := function.least(box)) is None:
        return math.inf
    violation = intended(side) - least
    if violation <= 0:
        return 0.0
    if violation >= LARGEST_SLACK:
        return math.inf
    # A violation below the range of floats is rounded up to the least of them.
    unit = max(math.ldexp(1.0, math.frexp(nearest(violation))[1] - SLACK_BITS), math.ulp(0.0))
    return int((violation / binary(unit)).ceil()) * unit


def _exact(bound: float) -> fmpq | None:
    return intended(bound) if math.isfinite(bound) else None


def _padded(matrix: Any, shape: tuple[int, int]) -> Any:
    result = matrix.copy()
    result.resize(shape)
    return result
