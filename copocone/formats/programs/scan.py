"""What the readers of LP and MPS files share: the program as far as it is read, and the doubts about it."""

import math
import warnings
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from copocone.errors import InputError
from copocone.formats.programs.program_data import Indicator, OrderedSet, ProgramData
from copocone.formats.source import Source
from copocone.formats.text.decoding import quote
from copocone.formats.text.numerals import to_limit
from copocone.limits import check_nonzeros
from copocone.runtime import storage
from copocone.runtime.decimals import decimal_sum

INFINITE = 1e20  # From here on a bound is infinite, as in CPLEX, HiGHS and SCIP.
MOST_WARNINGS = 5
VARIABLES_PER_CHECK = 1000
SET_KINDS = {"S1": 1, "S2": 2}


@dataclass
class Sum:
    """An expression, with like terms added up. `products[i, j]` is the coefficient of x_i x_j."""

    constant: float = 0.0
    linear: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    products: defaultdict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))

    def add(self, j: int, value: float) -> None:
        self.linear[j] = decimal_sum(self.linear[j], value) if j in self.linear else value

    def add_product(self, i: int, j: int, value: float) -> None:
        pair = min(i, j), max(i, j)
        self.products[pair] = decimal_sum(self.products[pair], value)

    @property
    def finite(self) -> bool:
        return all(map(math.isfinite, (self.constant, *self.linear.values(), *self.products.values())))

    def quadratic(self, n: int) -> scipy.sparse.coo_array:
        return storage.mirrored({pair: value / 2 for pair, value in self.products.items()}, n)


@dataclass(frozen=True)
class Condition:
    """The `z = 1` of an indicator constraint, and its line."""

    variable: int
    value: int
    line: int


@dataclass
class Row:
    name: str
    terms: Sum
    lower: float
    upper: float
    condition: Condition | None = None


@dataclass
class WeightedSet:
    """An SOS set as a file lists it. `weights` has each member's weight, or None where the file gives none."""

    name: str
    kind: int
    line: int
    weights: dict[int, float | None] = field(default_factory=dict)


@dataclass
class Scan:
    source: Source
    line: int = 0  # where the scan stands
    maximise: bool = False
    objective: Sum = field(default_factory=Sum)
    rows: list[Row] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integers: set[int] = field(default_factory=set)
    binaries: set[int] = field(default_factory=set)
    semicontinuous: set[int] = field(default_factory=set)
    sets: list[WeightedSet] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    #: The variables that so far occur in one mention alone, where a file should not declare them, and its line.
    strays: dict[str, tuple[str, int]] = field(default_factory=dict)

    @property
    def place(self) -> str:
        return self.source.place(self.line or None)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def unsupported(self, feature: str, culprit: str) -> InputError:
        return self.error(f"{feature} are not supported, but the file has {culprit}")

    def doubt(self, message: str) -> None:
        """Note a warning, to be given if the whole file reads."""
        self.doubts.append(f"{self.place}: {message}")

    def column(self, name: str) -> int:
        """The index of a variable, which is added if it is new."""
        if name not in self.columns:
            if len(self.columns) % VARIABLES_PER_CHECK == 0:
                count = len(self.columns) + 1
                check_nonzeros(count, f"{self.place}: the number of variables reaches {count:,}")
            self.columns[name] = len(self.columns)
        return self.columns[name]

    def mentioned(self, name: str, how: str) -> int:
        """The same where a new name may be a misspelt one. `how` continues a warning: 'has a bound'."""
        if name not in self.columns:
            self.strays[name] = how, self.line
        elif name in self.strays and self.strays[name][0] != how:
            del self.strays[name]
        return self.column(name)

    def limit(self, token: str) -> float:
        return infinite_if_huge(to_limit(token, self.place))

    def check_sides(self, name: str, lower: float, upper: float) -> None:
        if lower == math.inf or upper == -math.inf:
            raise self.error(f"no value of {quote(name)} meets this bound: {INFINITE:g} and more counts as infinite")

    def bound(self, name: str, lower: float | None = None, upper: float | None = None) -> int:
        """Bound a variable, and give its index."""
        self.check_sides(name, lower or 0, upper or 0)
        j = self.mentioned(name, "has a bound")
        for side, known, value in (("lower", self.lower, lower), ("upper", self.upper, upper)):
            if value is None:
                continue
            if math.isfinite(old := known.get(j, value)) and old != value:
                self.doubt(
                    f"{quote(name)} has two {side} bounds, {old:g} and {value:g}. The last holds here, but another "
                    "solver may take the first or refuse the file. Keep one."
                )
            known[j] = value
        return j

    def condition(self, j: int, value: float) -> Condition:
        if value not in (0, 1):
            raise self.error(f"the indicator variable {self.quoted(j)} is compared with {value:g}, but takes 0 or 1")
        return Condition(j, int(value), self.line)

    def open_set(self, name: str, kind: str) -> WeightedSet:
        self.sets.append(WeightedSet(name, SET_KINDS[kind.upper()], self.line))
        return self.sets[-1]

    def add_member(self, listed: WeightedSet, name: str, weight: float | None) -> None:
        j = self.mentioned(name, "is in an SOS set")
        if j in listed.weights:
            raise self.error(f"{quote(name)} stands twice in one SOS set. Keep one.")
        listed.weights[j] = weight

    def quoted(self, j: int) -> str:
        return quote(list(self.columns)[j])

    def ordered(self, listed: WeightedSet) -> OrderedSet:
        """The set in the order of its weights, or in that of the file if it has none."""
        weights = {j: weight for j, weight in listed.weights.items() if weight is not None}
        if listed.kind == 1 or not weights:
            return OrderedSet(listed.kind, tuple(listed.weights))
        if len(set(weights.values())) < len(listed.weights):
            message = "this SOS set of type 2 has no order. Give each member a weight, and no two the same."
            raise self.source.error(message, listed.line)
        return OrderedSet(listed.kind, tuple(sorted(weights, key=weights.__getitem__)))

    def indicators(self) -> tuple[Indicator, ...]:
        conditions = {i: row.condition for i, row in enumerate(self.rows) if row.condition}
        for i, condition in conditions.items():
            j = condition.variable
            in_unit_range = self.lower.get(j, 0) >= 0 and self.upper.get(j, math.inf) <= 1
            if j not in self.binaries and not (j in self.integers and in_unit_range):
                message = f"{self.quoted(j)} is the indicator variable of {quote(self.rows[i].name)}, but is not binary"
                raise self.source.error(message, condition.line)
        return tuple(Indicator(i, condition.variable, condition.value) for i, condition in conditions.items())

    def program(self) -> ProgramData:
        """What has been read. This gives the warnings."""
        if not (n := len(self.columns)):
            raise self.source.error("the program has no variables")
        indicators = self.indicators()
        ordered_sets = tuple(map(self.ordered, self.sets))
        for name, (how, line) in self.strays.items():
            self.line = line
            self.doubt(f"{quote(name)} {how}, but occurs nowhere else. Is it misspelt?")
        for doubt in self.doubts[:MOST_WARNINGS]:
            warnings.warn(doubt, stacklevel=4)
        lb = np.array([self.lower.get(j, 0.0) for j in range(n)])
        ub = np.array([self.upper.get(j, math.inf) for j in range(n)])
        binary, rows = np.isin(np.arange(n), list(self.binaries)), self.rows
        return ProgramData(
            Q=storage.stored(self.objective.quadratic(n)),
            c=_linear([self.objective], n).toarray()[0],
            constant=self.objective.constant + 0.0,
            maximise=self.maximise,
            A=_linear([row.terms for row in rows], n),
            row_lower=np.array([row.lower for row in rows], dtype=float),
            row_upper=np.array([row.upper for row in rows], dtype=float),
            lb=np.where(binary, np.maximum(lb, 0), lb),
            ub=np.where(binary, np.minimum(ub, 1), ub),
            integer=binary | np.isin(np.arange(n), list(self.integers)),
            names=list(self.columns),
            row_names=[row.name for row in rows],
            products={i: row.terms.quadratic(n) for i, row in enumerate(rows) if any(row.terms.products.values())},
            indicators=indicators,
            ordered_sets=ordered_sets,
            semicontinuous=tuple(sorted(self.semicontinuous)),
        )


def infinite_if_huge(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) >= INFINITE else value


def _linear(sums: list[Sum], n: int) -> scipy.sparse.csr_array:
    values = np.array([value for total in sums for value in total.linear.values()], dtype=float)
    columns = np.array([j for total in sums for j in total.linear], dtype=np.int64)
    matrix = scipy.sparse.csr_array(
        (values, columns, np.cumsum([0, *(len(total.linear) for total in sums)])), (len(sums), n)
    )
    matrix.sort_indices()
    matrix.eliminate_zeros()
    return matrix
