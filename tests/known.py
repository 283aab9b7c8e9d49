"""Instances with known answers, and brute force that shares no code with the library."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

PROGRAMS = json.loads((Path(__file__).parent / "reference_programs.json").read_text())


def cycle(n):
    return np.roll(np.eye(n), 1, axis=0) + np.roll(np.eye(n), -1, axis=0)


def icosahedron():
    golden = (1 + 5**0.5) / 2
    corners = np.array([np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
    return np.isclose(np.linalg.norm(corners[:, None] - corners, axis=2), 2).astype(float)


HORN = 1 - 2 * cycle(5)
PADDED_HORN = np.pad(HORN, (0, 1))
PENTAGON = np.eye(5) + cycle(5)
ICOSAHEDRON = 1 - icosahedron()
GENETICS = np.array(
    [
        [-14, -15, -16, 0, 0],
        [-15, -14, -12.5, -22.5, -15],
        [-16, -12.5, -10, -26.5, -16],
        [0, -22.5, -26.5, 0, 0],
        [0, -15, -16, 0, -14],
    ]
)
PORTFOLIO = np.array(
    [
        [0.9044, 0.1054, 0.5140, 0.3322, 0],
        [0.1054, 0.8715, 0.7385, 0.5866, 0.9751],
        [0.5140, 0.7385, 0.6936, 0.5368, 0.8086],
        [0.3322, 0.5866, 0.5368, 0.5633, 0.7478],
        [0, 0.9751, 0.8086, 0.7478, 1.2932],
    ]
)


def cone_and_level(key):
    return (key, 0) if key == "P+N" else (key[0], int(key[1:]))


def cone_value(model, name, r=0, **options):
    """The bound that one cone gives on a minimisation."""
    if name == "O":
        return model.bound(None, name, r, **options).upper
    return model.bound(name, None, r, **options).lower


def simplex_minimum(Q):
    """The least value at a stationary point of a face."""
    best = np.inf
    for size in range(1, len(Q) + 1):
        for face in combinations(range(len(Q)), size):
            block = Q[np.ix_(face, face)]
            system = np.block([[block, -np.ones((size, 1))], [np.ones((1, size)), np.zeros((1, 1))]])
            x = np.linalg.lstsq(system, np.eye(size + 1)[-1])[0][:-1]
            if x.min() >= 0 and x.sum() > 0:
                best = min(best, x @ block @ x / x.sum() ** 2)
    return best


def stability_number(adjacency):
    n = len(adjacency)
    subsets = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
    return int(subsets[((subsets @ adjacency) * subsets).sum(axis=1) == 0].sum(axis=1).max())


def random_symmetric(rng, n):
    M = rng.normal(size=(n, n))
    return M + M.T


def random_graph(rng, n, density=0.5):
    upper = np.triu(rng.random((n, n)) < density, 1)
    return (upper | upper.T).astype(float)


def planted_program(rng, n, m, senses=None):
    """C, A, b and the optimum of a program built around a complementary pair X, S."""
    x = rng.integers(0, 3, size=n).astype(float)
    x[0] = 1
    A = [np.ones((n, n))] + [np.round(2 * random_symmetric(rng, n)) for _ in range(m - 1)]
    b = np.array([x @ M @ x for M in A])
    y = rng.integers(-3, 4, size=m).astype(float)
    for i, sense in enumerate(senses or ()):
        y[i] = {"==": y[i], ">=": abs(y[i]), "<=": -abs(y[i])}[sense]
    B = rng.integers(-2, 3, size=(n, n)).astype(float)
    B[:, 0] -= B @ x
    N = np.abs(np.round(random_symmetric(rng, n))) * (np.outer(x, x) == 0)
    return B.T @ B + N + np.tensordot(y, A, 1), A, b, b @ y


def burer_by_hand(Q, c, A, b, binary):
    """The textbook C, A, b of min x'Qx + c'x with Ax = b and x >= 0."""
    e = np.eye(len(c) + 1)
    matrices, rhs = [np.outer(e[0], e[0])], [1.0]
    for a, value in zip(np.pad(A, ((0, 0), (1, 0))), b, strict=True):
        matrices += [(np.outer(e[0], a) + np.outer(a, e[0])) / 2, np.outer(a, a)]
        rhs += [value, value**2]
    for j in binary:
        matrices.append(np.outer(e[j + 1], e[j + 1]) - (np.outer(e[0], e[j + 1]) + np.outer(e[j + 1], e[0])) / 2)
        rhs.append(0.0)
    return np.block([[np.zeros((1, 1)), c[None] / 2], [c[:, None] / 2, Q]]), matrices, rhs


@st.composite
def symmetric_matrices(draw, smallest=1, largest=5):
    n = draw(st.integers(smallest, largest))
    M = draw(arrays(int, (n, n), elements=st.integers(-9, 9), fill=st.nothing()))
    return (np.triu(M) + np.triu(M, 1).T).astype(float)


seeds = st.integers(0, 2**31)
