"""Bounds that single rows put on their variables, in fractions."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Any

from flint import fmpq

from copocone.exact.box import Derived, Vector
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import is_fixed, scaled
from copocone.exact.pivoting import ZERO, Budget, clipped
from copocone.exact.rational import shortened

#: A step of a deduction, as a certificate lists it.
Step = tuple[Any, ...]
END = {False: "lower", True: "upper"}
# Rows can creep towards a limit for ever. So an end moves at most this often, and by at least this share.
MOST_MOVES = 8
LEAST_GAIN = fmpq(1, 100)


def propagated(
    state: Deduction, rows: Iterable[int], budget: Budget, tolerances: Vector | None = None
) -> Iterator[Step]:
    """Take and list the steps that these rows give, and then the rows whose variables have moved.

    No end moves past the other, so rows that disagree by their rounding leave a box that is not empty. For the
    same reason, an integer variable is rounded only after its row has been given its entry of `rooms`.
    """
    queue, moves = deque(rows), Counter[tuple[int, bool]]()
    waiting = set(queue)
    while queue:
        waiting.remove(i := queue.popleft())
        budget.spend(4 * len(state.rows[i]))
        for claim in list(_claims(state, i, (tolerances or {}).get(i, ZERO))):
            j = claim.variable
            if moves[claim[:2]] < MOST_MOVES:
                budget.spend(2 * len(state.rows[i]))
                moves[claim[:2]] += 1
                state.by_rows(claim)
                yield "rows", j, END[claim.upper], claim.value, claim.multipliers
                queue.extend(k for k in state.columns[j] if k not in waiting)
                waiting.update(state.columns[j])


def _claims(state: Deduction, i: int, rounding: fmpq) -> Iterator[Derived]:
    for sign, side in zip((-1, 1), state.row_ranges[i], strict=True):
        if side is None:
            continue
        least = {j: scaled(state.box[j], sign * a)[0] for j, a in state.rows[i].items() if a}
        unbounded = [j for j, term in least.items() if term is None]
        slack = sign * side - sum((term for term in least.values() if term is not None), ZERO)
        for j in least if not unbounded else unbounded if len(unbounded) == 1 else ():
            a, bounds = state.rows[i][j], state.box[j]
            upper, value = sign * a > 0, (slack + (least[j] or ZERO)) / (sign * a)
            if j in state.integer:
                value = fmpq((value + rounding / abs(a)).floor() if upper else (value - rounding / abs(a)).ceil())
            value = clipped(shortened(value, up=upper), bounds)
            if not is_fixed(bounds) and gains(state, j, upper, value):
                yield Derived(j, upper, value, {i: sign / abs(a)})


def gains(state: Deduction, j: int, upper: bool, value: fmpq) -> bool:
    old, other = state.box[j][upper], state.box[j][not upper]
    if old is None:
        return abs(value) < 10**100
    size = 0 if j in state.integer else abs(old) + abs(value) if other is None else abs(old - other)
    return abs(old - value) > LEAST_GAIN * size
