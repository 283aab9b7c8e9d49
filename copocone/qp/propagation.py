"""Activity-based bound propagation over the linear rows, in fractions.

In a'x <= b, each term is at most b minus the minimal activity of the other terms, and that bounds its variable. See
Achterberg, Constraint Integer Programming (2007), chapter 7.
"""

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
BOUND_NAMES = {False: "lower", True: "upper"}
# Propagation may converge only in the limit. So a bound moves at most this often, and by at least this share.
MOST_MOVES = 8
LEAST_GAIN = fmpq(1, 100)
# Larger numbers are not used as bounds, so that their products stay within the range of floats.
LARGEST_USEFUL_BOUND = 10**100


def propagated(
    state: Deduction, rows: Iterable[int], budget: Budget, tolerances: Vector | None = None
) -> Iterator[Step]:
    """Propagate these rows, and then the rows of each variable whose bound moves. Apply each step and yield it.

    Bounds never cross, so rows that disagree by their rounding leave a box that is not empty. For the same reason,
    a row is relaxed by its entry of `tolerances` before the bound of an integer variable is rounded.
    """
    tolerances = tolerances or {}
    queue = deque(rows)
    waiting = set(queue)
    moves = Counter[tuple[int, bool]]()
    while queue:
        i = queue.popleft()
        waiting.remove(i)
        budget.spend(4 * len(state.rows[i]))
        for claim in list(_claims(state, i, tolerances.get(i, ZERO))):
            j = claim.variable
            if moves[claim[:2]] < MOST_MOVES:
                budget.spend(2 * len(state.rows[i]))
                moves[claim[:2]] += 1
                state.by_rows(claim)
                yield "rows", j, BOUND_NAMES[claim.upper], claim.value, claim.multipliers
                queue.extend(k for k in state.columns[j] if k not in waiting)
                waiting.update(state.columns[j])


def _claims(state: Deduction, i: int, rounding: fmpq) -> Iterator[Derived]:
    """Yield the tighter bounds that row i implies."""
    for sign, side in zip((-1, 1), state.row_ranges[i], strict=True):
        if side is None:
            continue
        least = {j: scaled(state.box[j], sign * a)[0] for j, a in state.rows[i].items() if a}
        unbounded = [j for j, term in least.items() if term is None]
        slack = sign * side - sum((term for term in least.values() if term is not None), ZERO)
        if len(unbounded) > 1:
            continue
        # If one term has no lower bound, only its own variable can be bounded.
        for j in unbounded or least:
            a = state.rows[i][j]
            bounds = state.box[j]
            upper = sign * a > 0
            value = (slack + (least[j] or ZERO)) / (sign * a)
            if j in state.integer:
                margin = rounding / abs(a)
                value = fmpq((value + margin).floor() if upper else (value - margin).ceil())
            value = clipped(shortened(value, up=upper), bounds)
            if not is_fixed(bounds) and gains(state, j, upper, value):
                yield Derived(j, upper, value, {i: sign / abs(a)})


def gains(state: Deduction, j: int, upper: bool, value: fmpq) -> bool:
    """Return whether moving a bound of variable j to this value is worth a step."""
    old = state.box[j][upper]
    other = state.box[j][not upper]
    if old is None:
        return abs(value) < LARGEST_USEFUL_BOUND
    if j in state.integer:
        return old != value
    size = abs(old) + abs(value) if other is None else abs(old - other)
    return abs(old - value) > LEAST_GAIN * size
