"""Sparse Gaussian elimination in fractions, for equations that may be dependent and may have many solutions."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Sequence

from flint import fmpq

from copocone.exact.box import Vector
from copocone.exact.pivoting import ZERO, Budget

# An operation counts once more for each multiple of this length in bits.
LONG_BITS = 256


def basic_solution(equations: Sequence[Vector], sides: Sequence[fmpq], budget: Budget) -> Vector | None:
    """Return a solution in which the variables that are no pivots are 0 and absent, or None if there is none.

    The shortest row is eliminated first, by its variable that is in the fewest rows (Markowitz, 1957).
    """
    rows = {i: {j: a for j, a in row.items() if a} for i, row in enumerate(equations)}
    rest = list(sides)
    columns: defaultdict[int, set[int]] = defaultdict(set)
    for i, row in rows.items():
        for j in row:
            columns[j].add(i)
    queue = sorted((len(row), i) for i, row in rows.items())
    pivots = []
    while queue:
        length, i = heapq.heappop(queue)
        if i not in rows or len(rows[i]) != length:
            continue
        row = rows.pop(i)
        if not row:
            if rest[i]:
                return None
            continue
        for j in row:
            columns[j].remove(i)
        pivot = min(row, key=lambda j: (len(columns[j]), -abs(row[j])))
        pivots.append((pivot, row, rest[i]))
        for k in list(columns[pivot]):
            other = rows[k]
            factor = other[pivot] / row[pivot]
            budget.spend(len(row) * (1 + factor.height_bits() // LONG_BITS))
            rest[k] -= factor * rest[i]
            for j, a in row.items():
                other[j] = other.get(j, ZERO) - factor * a
                columns[j].add(k)
                if not other[j]:
                    del other[j]
                    columns[j].remove(k)
            heapq.heappush(queue, (len(other), k))
    solution: Vector = {}
    for pivot, row, side in reversed(pivots):
        solution[pivot] = (side - sum((a * solution[j] for j, a in row.items() if j in solution), ZERO)) / row[pivot]
    return solution
