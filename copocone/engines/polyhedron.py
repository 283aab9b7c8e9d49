"""The splitting's step in the weights w: a weighted projection that falls apart constraint by constraint."""

import numpy as np

from copocone.compiled import compiled

# Newton's method on a piecewise linear function ends exactly, nearly always in two or three steps.
MOST_NEWTON_STEPS = 100


@compiled
def weight_step(
    v: np.ndarray,
    z: np.ndarray,
    owner: np.ndarray,
    gain: np.ndarray,
    inverse: np.ndarray,
    cost: np.ndarray,
    pointers: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    b: np.ndarray,
    signs: np.ndarray,
    eta: np.ndarray,
    w: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Minimise cost'w + |Kw - (2z - v)|^2 / 2 over w >= 0 and constraints that share no weight.

    Entry j of Kw is gain[j] * w[owner[j]], so K'K is diagonal, with reciprocal `inverse`. The multipliers
    `eta` start warm. Writes eta, w and residual = Kw - z.
    """
    for k in range(len(w)):
        w[k] = -cost[k]
    for j in range(len(v)):
        w[owner[j]] += gain[j] * (2 * z[j] - v[j])
    for i in range(len(b)):
        first, last = pointers[i], pointers[i + 1]
        low, high, t = -np.inf, np.inf, eta[i]
        for _ in range(MOST_NEWTON_STEPS):
            excess, slope, size, steepest, farthest = -b[i], 0.0, abs(b[i]), 0.0, 0.0
            for p in range(first, last):
                k, a = columns[p], values[p]
                share = a * inverse[k]
                level = w[k] + a * t
                on = 1.0 if level > 0 else 0.0
                excess += on * share * level
                slope += on * share * a
                size += on * abs(share) * (abs(w[k]) + abs(a * t))
                steepest += share * a
                farthest = max(farthest, abs(share * level))
            if abs(excess) <= 1e-13 * size:
                break
            if excess > 0:
                high = t
            else:
                low = t
            if signs[i] * t <= 0 and signs[i] * excess > 0:
                break  # The inequality is slack.
            if slope > 0:
                t -= excess / slope
            else:
                t -= 2 * np.sign(excess) * max(abs(excess), farthest * (last - first)) / steepest
            if not low < t < high:
                if np.isinf(high - low):
                    break
                t = (low + high) / 2
        eta[i] = t if signs[i] * t >= 0 else 0.0
        for p in range(first, last):
            w[columns[p]] += values[p] * eta[i]
    for k in range(len(w)):
        w[k] = max(w[k], 0.0) * inverse[k]
    for j in range(len(v)):
        residual[j] = gain[j] * w[owner[j]] - z[j]


@compiled
def disjoint_rows(order: np.ndarray, pointers: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """Greedily, in this order, rows that share no column."""
    taken, chosen = np.zeros(width, dtype=np.bool_), np.zeros(len(pointers) - 1, dtype=np.bool_)
    for i in order:
        chosen[i] = True
        for p in range(pointers[i], pointers[i + 1]):
            chosen[i] = chosen[i] and not taken[columns[p]]
        for p in range(pointers[i], pointers[i + 1]):
            taken[columns[p]] = taken[columns[p]] or chosen[i]
    return chosen
