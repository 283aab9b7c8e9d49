"""Small standard forms that are quadratic programs in hiding, with their optimum by enumeration."""

from itertools import combinations

import numpy as np
from scipy import linalg


def planted(seed):
    """min x'Cx over x >= 0 with l'x = 1, Bx = 0 and some products 0, as C, the matrices A, b and the optimum."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 8))
    x = rng.integers(1, 4, n) * (np.arange(n) < rng.integers(2, n))
    normaliser = rng.integers(1, 4, n)
    B = rng.integers(-3, 4, (rng.integers(0, 3), n))
    B = B * x[0] - np.outer(B @ x, np.eye(n, dtype=int)[0])
    pairs = [pair for pair in combinations(range(n), 2) if not x[list(pair)].all() and rng.random() < 0.3]
    C = rng.integers(-9, 10, (n, n))
    C = C + C.T

    I = np.eye(n)
    squares = [np.outer(row, row) for row in B]
    products = [np.outer(I[i], I[j]) + np.outer(I[j], I[i]) for i, j in pairs]
    if squares and products and seed % 3 == 0:
        # Their sum is neither PSD nor nonnegative.
        squares, products = [squares[0] + products[0], *squares[1:]], products[1:]
    A = np.array([np.outer(normaliser, normaliser), *squares, *products], dtype=float)
    b = np.eye(len(A))[0]
    return (*hidden(rng, C, A, b), minimum(C, normaliser, B, pairs))


def hidden(rng, C, A, b, units=(1, 2, 3, 5)):
    """The same program with its variables permuted and rescaled, and its equations mixed by an integer matrix."""
    n, m = len(C), len(b)
    order, d = rng.permutation(n), rng.choice(units, n)
    mixing = rng.integers(-2, 3, (m, m))
    while np.linalg.matrix_rank(mixing) < m:
        mixing += np.eye(m, dtype=int)
    A = (np.tensordot(mixing, A, 1) * np.outer(d, d))[:, order][:, :, order]
    return (C * np.outer(d, d))[np.ix_(order, order)], list(A), mixing @ b


def minimum(C, normaliser, B, pairs):
    """The best stationary point of every support that holds no pair."""
    n, best = len(C), np.inf
    rows, sides = np.vstack([normaliser, B]), np.eye(1 + len(B))[0]
    for size in range(1, n + 1):
        for support in map(list, combinations(range(n), size)):
            if any({*pair} <= {*support} for pair in pairs):
                continue
            G, Q = rows[:, support], C[np.ix_(support, support)]
            system = np.block([[2 * Q, G.T], [G, np.zeros((len(G), len(G)))]])
            x = linalg.lstsq(system, np.append(np.zeros(size), sides), cond=1e-12)[0][:size]
            if (x > -1e-10).all() and np.allclose(G @ x, sides, rtol=0, atol=1e-10):
                best = min(best, x @ Q @ x)
    return best
