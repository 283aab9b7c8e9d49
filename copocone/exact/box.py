"""Linear constraints, and the proof that they confine the variables to a box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flint import fmpq

#: A sparse vector, by index.
Vector = dict[int, fmpq]
#: The least and the greatest value, where None is infinite.
Range = tuple[fmpq | None, fmpq | None]


@dataclass(frozen=True)
class Constraints:
    """rows[i] @ x lies in row_ranges[i], x[j] lies in ranges[j], some x[j] are integers, some x[i] x[j] are 0."""

    rows: list[Vector]
    row_ranges: Sequence[Range]
    ranges: Sequence[Range]
    integer: list[int]
    pairs: list[tuple[int, int]]


class Derived(NamedTuple):
    """The claim x[variable] <= value, or >= if not `upper`, with the multipliers of the rows that show it."""

    variable: int
    upper: bool
    value: fmpq
    multipliers: Vector


def narrowed(constraints: Constraints, derived: Sequence[Derived]) -> list[Range]:
    box = [list(interval) for interval in constraints.ranges]
    for claim in derived:
        box[claim.variable][claim.upper] = claim.value
    return [(lower, upper) for lower, upper in box]


def unproved(constraints: Constraints, derived: Sequence[Derived]) -> list[Derived]:
    """The claims that fail. If there are none, every feasible x lies in the narrowed box.

    Write +-x_j = y'Ax + r'x and bound both parts, the second by the narrowed box itself. That is no circle: a
    feasible x that left the box by d at most would leave it by at most d times the weight that r puts on the
    claimed ends, and that weight is below 1.
    """
    box, claimed = narrowed(constraints, derived), {(claim.variable, claim.upper) for claim in derived}
    failures = []
    for claim in derived:
        sign = 1 if claim.upper else -1
        objective = {claim.variable: fmpq(sign)}
        bound, rest = combination_bound(objective, claim.multipliers, constraints.rows, constraints.row_ranges, box)
        weight = sum(abs(r) for k, r in rest.items() if (k, r > 0) in claimed)
        if bound is None or bound > sign * claim.value or weight >= 1:
            failures.append(claim)
    return failures


def combination_bound(
    objective: Vector, multipliers: Vector, rows: Sequence[Vector], row_ranges: Sequence[Range], box: Sequence[Range]
) -> tuple[fmpq | None, Vector]:
    """An upper bound on objective'x = y'Ax + rest'x, from the ranges of the rows and the box; and that rest."""
    rest = dict(objective)
    for i, y in multipliers.items():
        for k, a in rows[i].items():
            rest[k] = rest.get(k, 0) - y * a
    by_rows, by_box = extremes(multipliers, row_ranges)[1], extremes(rest, box)[1]
    return None if by_rows is None or by_box is None else by_rows + by_box, rest


def extremes(vector: Vector, ranges: Sequence[Range] | Mapping[int, Range]) -> Range:
    """The range of a linear function over a box."""

    def greatest(sign: int) -> fmpq | None:
        total = fmpq(0)
        for k, a in vector.items():
            if a:
                if (bound := ranges[k][sign * a > 0]) is None:
                    return None
                total += a * bound
        return total

    return greatest(-1), greatest(1)
