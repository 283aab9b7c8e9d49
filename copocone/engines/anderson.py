"""Anderson acceleration of a fixed-point iteration v <- v + f(v)."""

import numpy as np
from scipy.linalg import lapack

# How many steps to remember, in which precision, and the ridge that keeps their least-squares problem well
# posed. A long vector gets less of each, because reading the history would otherwise rival the projection.
SHORT = (30, "float64", 1e-10)
LONG = (10, "float32", 1e-7)
LONGEST_SHORT = 4000
# An extrapolated point is kept unless its residual has grown by more than this.
GROWTH = 1.5


class Anderson:
    """Extrapolates from the last steps, and takes back an extrapolation that turns out badly."""

    def __init__(self, length: int) -> None:
        self._memory, self._type, self._ridge = SHORT if length <= LONGEST_SHORT else LONG
        self._moves, self._changes = np.zeros((2, self._memory, length), dtype=self._type)
        self._gram = np.zeros((self._memory, self._memory))
        self.reset()

    def reset(self) -> None:
        self._count = 0
        self._last: tuple[np.ndarray, np.ndarray, float] | None = None

    def advance(self, v: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The next point, after f has been evaluated at v. Keeps f, so the caller must not reuse it."""
        plain, size = v + f, float(np.sqrt(f @ f))
        last, self._last = self._last, (plain, f, size)
        if last is None or not size > 0:
            return plain
        if self._count and size > GROWTH * last[2]:
            self.reset()
            return last[0]
        change = f - last[1]
        length = float(np.sqrt(change @ change))
        if not length > 1e-6 * size:
            return plain  # A steady drift, as on an infeasible program, cannot be extrapolated.
        slot, self._count = self._count % self._memory, self._count + 1
        used = min(self._count, self._memory)
        np.multiply(change, 1 / length, out=self._changes[slot], casting="same_kind")
        np.multiply(plain - last[0], 1 / length, out=self._moves[slot], casting="same_kind")
        column = self._changes[:used] @ self._changes[slot]
        self._gram[slot, :used] = self._gram[:used, slot] = column
        products = self._changes[:used] @ (f * (1 / size)).astype(self._type)
        system = self._gram[:used, :used] + self._ridge * used * np.eye(used)
        _, weights, failed = lapack.dposv(system, products)
        if failed or not np.abs(weights).max() < 1e4:
            self.reset()
            return plain
        return plain - size * (weights.astype(self._type) @ self._moves[:used]).astype(float)
