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
    """Return the variables' ranges with the claimed bounds in place."""
    box = [list(interval) for interval in constraints.ranges]
    for claim in derived:
        box[claim.variable][claim.upper] = claim.value
    return [(lower, upper) for lower, upper in box]


def unproved_bounds(constraints: Constraints, derived: Sequence[Derived]) -> list[Derived]:
    """Return the claims that fail. If there are none, every feasible x lies in the narrowed box.

    Write +-x_j = y'Ax + r'x and bound both parts, the second by the narrowed box itself. This is not circular.
    Let d be the largest violation of a claimed bound by a feasible x. Then d <= d * w, where w is the sum of |r_k|
    over the claimed bounds that are used. Each w is required to be below 1, so d = 0.
    """
    box = narrowed(constraints, derived)
    claimed = {(claim.variable, claim.upper) for claim in derived}
    failures = []
    for claim in derived:
        sign = 1 if claim.upper else -1
        objective = {claim.variable: fmpq(sign)}
        bound, rest = combination_bound(objective, claim.multipliers, constraints.rows, constraints.row_ranges, box)
        weight = sum(abs(r) for k, r in rest.items() if (k, r > 0) in claimed)
        is_implied = bound is not None and bound <= sign * claim.value
        if not is_implied or weight >= 1:
            failures.append(claim)
    return failures


def combination_bound(
    objective: Vector, multipliers: Vector, rows: Sequence[Vector], row_ranges: Sequence[Range], box: Sequence[Range]
) -> tuple[fmpq | None, Vector]:
    """Return an upper bound on objective'x, or None if it is infinite, and the reduced costs `rest`.

    The objective is y'Ax + rest'x. The rows' sides bound the first term, and the box bounds the second.
    """
    rest = dict(objective)
    for i, y in multipliers.items():
        for k, a in rows[i].items():
            rest[k] = rest.get(k, 0) - y * a
    by_rows = activity_bounds(multipliers, row_ranges)[1]
    by_box = activity_bounds(rest, box)[1]
    if by_rows is None or by_box is None:
        return None, rest
    return by_rows + by_box, rest


def activity_bounds(vector: Vector, ranges: Sequence[Range] | Mapping[int, Range]) -> Range:
    """Return the minimum and the maximum activity of a linear function over a box."""

    def activity(direction: int) -> fmpq | None:
        total = fmpq(0)
        for k, a in vector.items():
            if a:
                uses_upper = direction * a > 0
                bound = ranges[k][uses_upper]
                if bound is None:
                    return None
                total += a * bound
        return total

    return activity(-1), activity(1)
