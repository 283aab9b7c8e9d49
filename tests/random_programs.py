"""Random small programs that mix every feature of `burer`, and their optimum by brute force."""

from itertools import combinations, product

import numpy as np


def random_program(seed):
    """Keyword arguments of `burer`. Each variable is bounded, some only through the rows."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    Q = rng.integers(-6, 7, size=(n, n)) / rng.choice([1, 1, 10])
    kinds = rng.choice(["binary", "box", "free", "above", "below", "integer"], size=n, p=[0.3, 0.3, 0.1, 0.1, 0.1, 0.1])
    low, high = rng.integers(-3, 2, size=n) * (rng.random(n) < 0.6), rng.integers(2, 6, size=n)
    low, high = np.where(kinds == "binary", 0, low), np.where(kinds == "binary", 1, high)
    whole = np.isin(kinds, ["binary", "integer"])
    point = np.where(whole, rng.integers(low, high + 1), rng.integers(2 * low, 2 * high + 1) / 2)
    pairs = [rng.choice(n, size=2, replace=False) for _ in range(rng.integers(3))]
    for i, _ in pairs:
        point[i] *= low[i] > 0
    A_eq, A_ub = (rng.integers(-3, 4, size=(rng.integers(most), n)).astype(float) for most in (min(n, 3), 3))
    b_eq, b_ub = A_eq @ point + (rng.random() < 0.1) * 0.5, A_ub @ point + rng.integers(-1, 4, size=len(A_ub))
    no_lb, no_ub = np.isin(kinds, ["free", "below"]), np.isin(kinds, ["free", "above"])
    return {
        "Q": (Q + Q.T) / 2,
        "c": rng.integers(-9, 10, size=n).astype(float),
        "A_eq": A_eq,
        "b_eq": b_eq,
        "A_ub": np.vstack([A_ub, -np.eye(n)[no_lb], np.eye(n)[no_ub]]),
        "b_ub": np.concatenate([b_ub, -low[no_lb], high[no_ub]]),
        "lb": np.where(no_lb, -np.inf, low),
        "ub": np.where(no_ub, np.inf, high),
        "binary": np.flatnonzero(kinds == "binary"),
        "integer": np.flatnonzero(kinds == "integer"),
        "complementarity": pairs,
        "sense": str(rng.choice(["min", "max"])),
    }


def is_feasible(p, x, tolerance=1e-9):
    whole = x[[*p["binary"], *p["integer"]]]
    return bool(
        np.abs(p["A_eq"] @ x - p["b_eq"]).max(initial=0) <= tolerance
        and (p["A_ub"] @ x - p["b_ub"]).max(initial=0) <= tolerance
        and (p["lb"] - tolerance <= x).all()
        and (x <= p["ub"] + tolerance).all()
        and np.abs(whole - whole.round()).max(initial=0) <= tolerance
        and all(min(abs(x[i]), abs(x[j])) <= tolerance for i, j in p["complementarity"])
    )


def brute_force(p):
    """The best stationary point of every face, for every value of the integers. None if nothing is feasible."""
    n, sign, unit = len(p["c"]), 1 if p["sense"] == "min" else -1, np.eye(len(p["c"]))
    whole = [*p["binary"], *p["integer"]]
    loose = [j for j in range(n) if j not in whole]
    walls = list(zip(p["A_ub"], p["b_ub"], strict=True))
    walls += [(unit[j], end) for j in loose for end in (p["lb"][j], p["ub"][j]) if np.isfinite(end)]
    walls += [(unit[j], 0) for j in np.unique(p["complementarity"]).astype(int) if j in loose and p["lb"][j] != 0]
    settings = np.array(list(product(*(np.arange(p["lb"][j], p["ub"][j] + 1) for j in whole))))
    values = []
    for size in range(len(loose) + 1):
        for active in combinations(walls, size):
            G = np.vstack([p["A_eq"], *(row for row, _ in active), unit[whole]])
            shared = np.concatenate([-p["c"], p["b_eq"], [end for _, end in active]])
            system = np.block([[2 * p["Q"], G.T], [G, np.zeros((len(G), len(G)))]])
            right = np.hstack([np.tile(shared, (len(settings), 1)), settings])
            points = np.linalg.lstsq(system, right.T)[0][:n].T
            values += [sign * (x @ p["Q"] @ x + p["c"] @ x) for x in points if is_feasible(p, x)]
    return sign * min(values) if values else None
