"""Moves of one or two integer variables that keep the linear rows.

`room` holds how far each row's activity may fall, as a negative number, and then how far it may rise.
"""

import numpy as np

from copocone.local.rounding import Compressed
from copocone.runtime.compiled import compiled, subroutine


@subroutine
def _fits(columns: Compressed, room: np.ndarray, changes: np.ndarray, j: int, s: float, k: int, t: float) -> bool:
    """Return whether the rows allow adding s to x_j and t to x_k. `changes` is zero before and after."""
    starts, rows, entries = columns
    for variable, step in ((j, s), (k, t)):
        for place in range(starts[variable], starts[variable + 1]):
            changes[rows[place]] += step * entries[place]
    fits = True
    for variable in (j, k):
        for place in range(starts[variable], starts[variable + 1]):
            i = rows[place]
            if changes[i] != 0 and not room[0, i] <= changes[i] <= room[1, i]:
                fits = False
            changes[i] = 0
    return fits


@compiled
def best_move(
    Q: np.ndarray,
    sign: float,
    alone: np.ndarray,
    variables: np.ndarray,
    steps: np.ndarray,
    columns: Compressed,
    room: np.ndarray,
    partners: int,
    after: tuple[float, int, int],
) -> tuple[float, int, int]:
    """Return the least (change of cost, a, b) above `after` for two moves a and b that the rows allow together.

    Move a adds steps[a] to variables[a], which changes the cost by alone[a]. Move 0 is the empty one, and b is among
    the first `partners` moves. The change is 0 if no pair lowers the cost.
    """
    changes = np.zeros(room.shape[1])
    best = (0.0, 0, 0)
    for a in range(1, len(steps)):
        j = variables[a]
        for b in range(min(a + 1, partners)):
            k = variables[b]
            change = alone[a] + alone[b] + 2 * sign * steps[a] * steps[b] * Q[j, k]
            if change >= best[0] or (change, a, b) <= after or (j == k and b > 0):
                continue
            if _fits(columns, room, changes, j, steps[a], k, steps[b]):
                best = (change, a, b)
    return best


@compiled
def partition_tabu(
    Q: np.ndarray,
    sign: float,
    gradient: np.ndarray,
    members: np.ndarray,
    group: np.ndarray,
    chosen: np.ndarray,
    columns: Compressed,
    room: np.ndarray,
    steps: int,
    seed: int,
) -> np.ndarray:
    """Return the best choice of one binary variable from each group that a tabu search finds, starting from `chosen`.

    The variable members[a] belongs to group[a]. Each step makes the best exchange within a group that the rows allow,
    and the variable that it gives up is then left alone for a while.
    """
    np.random.seed(seed)
    starts, rows, entries = columns
    count = len(members)
    changes = np.zeros(room.shape[1])
    barred_until = np.zeros(len(gradient), dtype=np.int64)
    best = chosen.copy()
    value = record = 0.0
    for step in range(steps):
        entering, least, offset, waits = -1, np.inf, np.random.randint(0, count), False
        for place in range(count):
            a = place + offset - (count if place + offset >= count else 0)
            j, k = members[a], chosen[group[a]]
            change = gradient[j] - gradient[k] + sign * (Q[j, j] + Q[k, k] - 2 * Q[j, k])
            if j == k or change >= least:
                continue
            if barred_until[j] > step and value + change >= record:
                waits = True
            elif _fits(columns, room, changes, j, 1.0, k, -1.0):
                entering, least = a, change
        if entering < 0:
            if waits:
                continue
            break
        j, k = members[entering], chosen[group[entering]]
        chosen[group[entering]] = j
        barred_until[k] = step + 2 + np.random.randint(0, 3 + count // 3)
        for i in range(len(gradient)):
            gradient[i] += 2 * sign * (Q[j, i] - Q[k, i])
        for variable, direction in ((j, 1.0), (k, -1.0)):
            for place in range(starts[variable], starts[variable + 1]):
                room[0, rows[place]] -= direction * entries[place]
                room[1, rows[place]] -= direction * entries[place]
        value += least
        if value < record:
            record = value
            best = chosen.copy()
    return best
