"""Rounding by fixing one integer variable at a time, and propagating its value through the linear rows."""

import numpy as np

from copocone.runtime.compiled import compiled

# A row may be violated, and an integer bound missed, by this share of its size.
TOLERANCE = 1e-7
# A continuous bound is tightened only if its range shrinks by this share, so that propagation ends.
LEAST_SHRINKAGE = 0.05
# After one fixing, each row is visited at most this often on average.
VISITS_PER_ROW = 8

#: A sparse matrix by rows or by columns: the starts, the indices and the entries.
Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled
def _propagate(
    rows: Compressed, columns: Compressed, sides: np.ndarray, box: np.ndarray, integer: np.ndarray, changed: list[int]
) -> bool:
    """Tighten the box by the rows of the `changed` variables, which grow in number. Return False at a contradiction."""
    starts, indices, entries = rows
    visits = done = 0
    while done < len(changed) and visits < VISITS_PER_ROW * sides.shape[1]:
        variable = changed[done]
        done += 1
        for place in range(columns[0][variable], columns[0][variable + 1]):
            i = columns[1][place]
            visits += 1
            for side in range(2):
                # The row is read as sign * activity <= limit.
                sign = 2 * side - 1
                limit = sign * sides[side, i]
                if limit == np.inf:
                    continue
                least, size, infinite = 0.0, abs(limit), 0
                for k in range(starts[i], starts[i + 1]):
                    a = sign * entries[k]
                    bound = box[int(a < 0), indices[k]]
                    if abs(bound) < np.inf:
                        least += a * bound
                        size += abs(a * bound)
                    elif a != 0:
                        infinite += 1
                slack = limit - least + TOLERANCE * size
                if not infinite and slack < 0:
                    return False
                for k in range(starts[i], starts[i + 1] if infinite <= 1 else 0):
                    j, a = indices[k], sign * entries[k]
                    bound = box[int(a < 0), j]
                    if a == 0 or (infinite and abs(bound) < np.inf):
                        continue
                    new = slack / a + (0.0 if infinite else bound)
                    if integer[j]:
                        new = np.floor(new) if a > 0 else np.ceil(new)
                    gain = box[1, j] - new if a > 0 else new - box[0, j]
                    width = min(box[1, j] - box[0, j], abs(new) + 1)
                    if gain > (0 if integer[j] else LEAST_SHRINKAGE * width):
                        box[int(a > 0), j] = new
                        changed.append(j)
                        if box[0, j] > box[1, j]:
                            return False
    return True


@compiled
def fix_and_propagate(
    rows: Compressed,
    columns: Compressed,
    sides: np.ndarray,
    box: np.ndarray,
    integer: np.ndarray,
    order: np.ndarray,
    target: np.ndarray,
) -> bool:
    """Fix the variables of `order` in the box, each at the integer nearest to its target or else at a neighbour.

    `box` and `sides` hold the lower bounds and then the upper ones. Return False if some variable has no such value.
    """
    before = box.copy()
    for j in order:
        nearest = min(max(np.floor(target[j] + 0.5), box[0, j]), box[1, j])
        towards = 1 if target[j] > nearest else -1
        holds = box[0, j] == box[1, j]
        for step in (0, towards, -towards):
            if holds or not box[0, j] <= nearest + step <= box[1, j]:
                continue
            box[0, j] = box[1, j] = nearest + step
            changed = [j]
            holds = _propagate(rows, columns, sides, box, integer, changed)
            source, copy = (box, before) if holds else (before, box)
            for k in changed:
                copy[0, k] = source[0, k]
                copy[1, k] = source[1, k]
        if not holds:
            return False
    return True
