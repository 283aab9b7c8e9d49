"""Seeded programs over a few integers, stated in each modelling tool, and their optima by enumeration."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

N = 4
LOWER = [0, -1, -2, 0]
UPPER = [1, 2, 1, 3]


@dataclass
class Small:
    """x'Qx + c'x + constant, where low <= a'x <= high, e'x = f and x'Px <= d. x[0] is binary."""

    Q: np.ndarray
    c: np.ndarray
    constant: float
    maximise: bool
    a: np.ndarray
    low: int
    high: int
    e: np.ndarray
    f: int
    P: np.ndarray
    d: int

    def value(self, x):
        return x @ self.Q @ x + self.c @ x + self.constant

    def allows(self, x):
        in_box = (x >= LOWER).all() and (x <= UPPER).all() and not (x % 1).any()
        return in_box and self.low <= self.a @ x <= self.high and self.e @ x == self.f and x @ self.P @ x <= self.d

    @property
    def optimum(self):
        points = map(np.array, itertools.product(*(range(a, b + 1) for a, b in zip(LOWER, UPPER, strict=True))))
        values = [self.value(x) for x in points if self.allows(x)]
        return max(values, default=-math.inf) if self.maximise else min(values, default=math.inf)

    def check(self, bounds, x):
        """Assert that the bounds and the point are those of enumeration."""
        optimum = self.optimum
        if math.isinf(optimum):
            assert bounds.status == "infeasible" and x is None
            return
        assert bounds.status == "optimal"
        assert bounds.lower - 1e-12 <= optimum <= bounds.upper + 1e-12
        x = np.array(x, dtype=float)
        assert self.allows(x) and math.isclose(self.value(x), optimum, abs_tol=1e-9)


def small(seed):
    rng = np.random.default_rng(seed)

    def whole(*shape):
        return rng.integers(-3, 4, shape).astype(float)

    Q = whole(N, N) / 4
    P = whole(N, N)
    low = int(whole())
    e = rng.choice([-1.0, 1.0, 2.0], N)
    return Small(Q + Q.T, whole(N) / 10, 7.5, bool(seed % 2), whole(N), low, low + 3, e, int(whole()), P + P.T, 2)


SEEDS = range(12)


def form(M, x):
    return sum(float(M[i, j]) * (x[i] * x[j]) for i in range(N) for j in range(N))


def dot(a, x):
    return sum(float(a[j]) * x[j] for j in range(N))
