"""Simulated annealing, one variable at a time, in sweeps whose work follows the nonzeros."""

import numpy as np

from copocone.local.rounding import Compressed
from copocone.runtime.compiled import compiled

# After the last temperature, at most this many sweeps take only the moves that gain.
DESCENT_SWEEPS = 50
# Such a move must gain this share of its two terms, which is well above rounding.
LEAST_GAIN = 1e-9


@compiled
def anneal(
    Q: Compressed,
    diagonal: np.ndarray,
    gradient: np.ndarray,
    box: np.ndarray,
    integer: np.ndarray,
    columns: Compressed,
    room: np.ndarray,
    x: np.ndarray,
    temperatures: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Minimise a quadratic with the Hessian 2Q, from an x with this gradient. Return x, which is changed in place.

    A variable goes to the minimum along it if that gains, and else may go to an end of the range that the box and the
    rows leave it. `room` holds how far each row's activity may fall, as a negative number, and how far it may rise.
    """
    np.random.seed(seed)
    starts, rows, entries = columns
    for sweep in range(len(temperatures) + DESCENT_SWEEPS):
        temperature = temperatures[sweep] if sweep < len(temperatures) else 0.0
        has_moved = False
        for j in range(len(x)):
            low, high = box[0, j], box[1, j]
            for place in range(starts[j], starts[j + 1]):
                a = entries[place]
                if a != 0:
                    low = max(low, x[j] + room[int(a < 0), rows[place]] / a)
                    high = min(high, x[j] + room[int(a > 0), rows[place]] / a)
            inside = x[j] - gradient[j] / (2 * diagonal[j]) if diagonal[j] > 0 else x[j]
            if integer[j]:
                low, high, inside = np.ceil(low), np.floor(high), np.floor(inside + 0.5)
            if not low < high:
                continue
            goal, change = x[j], np.inf
            for to in (low, high, min(max(inside, low), high)):
                d = to - x[j]
                delta = d * (gradient[j] + diagonal[j] * d)
                if 0 < abs(d) < np.inf and delta < change:
                    goal, change = to, delta
            d = goal - x[j]
            gains = change < -LEAST_GAIN * (abs(d * gradient[j]) + abs(diagonal[j]) * (d * d + abs(d * x[j])))
            if not gains and not (temperature > 0 and change < temperature * np.random.exponential()):
                continue
            has_moved = True
            x[j] = goal
            for place in range(Q[0][j], Q[0][j + 1]):
                gradient[Q[1][place]] += 2 * Q[2][place] * d
            for place in range(starts[j], starts[j + 1]):
                room[0, rows[place]] -= d * entries[place]
                room[1, rows[place]] -= d * entries[place]
        if not has_moved and temperature == 0:
            break
    return x
