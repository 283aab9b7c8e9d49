"""Programs with symmetry: the matrices of three famous standard QPs, and small programs with planted groups."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

import copocone as cc


def crossing(m):
    """The least number of adjacent swaps from one cyclic order of m items to the reverse of another."""
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, m))])
    weights = m ** np.arange(m - 1)[::-1]
    place = np.zeros(m ** (m - 1), dtype=np.int32)
    for shift in range(m):
        place[np.roll(orders, shift, axis=1)[:, :-1] @ weights] = np.arange(len(orders))

    def index(cycles):
        return place[cycles[:, :-1] @ weights]

    swaps = []
    for k in range(m):
        swapped = orders.copy()
        swapped[:, [k - 1, k]] = orders[:, [k, k - 1]]
        swaps.append(index(swapped))
    n = len(orders)
    graph = sparse.csr_array((np.ones(m * n), (np.tile(np.arange(n), m), np.concatenate(swaps))), (n, n))
    distances = shortest_path(graph, unweighted=True, indices=0)
    # Renaming the items keeps distances, and takes any order to the first.
    reverses = orders[:, ::-1]
    return np.array([distances[index(names[reverses])] for names in np.argsort(orders, axis=1)])


def code(n, d):
    """1 where two words of n bits differ in fewer than d places."""
    words = np.arange(2**n)
    return 1.0 * (np.bitwise_count(words[:, None] ^ words) < d)


def paley(p):
    """1 where i - j is a square modulo p, or 0."""
    points = np.arange(p)
    return 1.0 * np.isin((points[:, None] - points) % p, points**2 % p)


def shuffled(Q, seed=0):
    """The matrix with its rows and columns in a random order."""
    order = np.random.default_rng(seed).permutation(len(Q))
    return Q[np.ix_(order, order)]


def _quaternion_group():
    return [[1, 2, 3, 0, 5, 6, 7, 4], [4, 7, 6, 5, 2, 1, 0, 3]]


#: For each group, some of its actions, as the images of the same generators.
ACTIONS = {
    "C2": [[[1, 0]], [[1, 0]], [[1, 0]], [[0]]],
    "C3": [[[1, 2, 0]], [[1, 2, 0]], [[0]]],
    "C4": [[[1, 2, 3, 0]], [[1, 2, 3, 0]], [[1, 0]], [[0]]],
    "C5": [[[1, 2, 3, 4, 0]], [[2, 3, 4, 0, 1]], [[0]]],
    "C2xC2": [[[1, 0, 3, 2], [2, 3, 0, 1]], [[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0], [0]]],
    "S3": [[[1, 2, 0], [1, 0, 2]], [[1, 2, 0], [1, 0, 2]], [[0, 1], [1, 0]], [[0], [0]]],
    "D4": [[[1, 2, 3, 0], [0, 3, 2, 1]], [[1, 2, 3, 0], [3, 2, 1, 0]], [[1, 0], [0, 1]], [[0], [0]]],
    "D5": [[[1, 2, 3, 4, 0], [0, 4, 3, 2, 1]], [[0, 1], [1, 0]], [[0], [0]]],
    "S4": [[[1, 2, 3, 0], [1, 0, 2, 3]], [[2, 1, 0], [0, 2, 1]], [[1, 0], [1, 0]], [[0], [0]]],
    "Q8": [_quaternion_group(), [[1, 0], [0, 1]], [[0], [0]]],
}


@dataclass(frozen=True)
class Planted:
    """A feasible and bounded program, and generators of a group that keeps it. Its whole group may be larger."""

    C: np.ndarray
    A: list
    b: list
    senses: list
    generators: np.ndarray

    def model(self):
        return cc.Model(self.C, self.A, self.b, self.senses)


def elements(generators):
    """All elements of a small group, as rows."""
    found = {tuple(range(generators.shape[1]))}
    frontier = found
    while frontier:
        frontier = {tuple(g[list(element)].tolist()) for element in frontier for g in generators} - found
        found |= frontier
    return np.array(sorted(found))


def planted(seed, largest=9):
    """A program of order at most `largest`, which is 8 or more, with several orbits and permuted constraints."""
    rng = np.random.default_rng(seed)
    first, *others = list(ACTIONS.values())[seed % len(ACTIONS)]
    generators = np.array(first)
    for action in others:
        if generators.shape[1] + len(action[0]) <= largest and rng.random() < 0.8:
            generators = np.hstack([generators, generators.shape[1] + np.array(action)])
    n = generators.shape[1]
    names = rng.permutation(n)
    generators = names[generators[:, np.argsort(names)]]
    group = elements(generators)

    def images(M):
        return [M[np.ix_(g, g)] for g in group]

    def random_matrix(density):
        M = rng.integers(-4, 5, (n, n)) * (rng.random((n, n)) < density)
        return 1.0 * (M + M.T)

    # The constraints hold at this invariant, completely positive matrix.
    factor = rng.integers(0, 3, (n, n)) + np.eye(n)
    X = sum(images(factor @ factor.T))
    X /= 2 ** np.ceil(np.log2(X.sum()))
    constraints = [(np.ones((n, n)), X.sum(), "==")]
    for _ in range(rng.integers(1, 3)):
        M = random_matrix(0.15)
        sense = str(rng.choice(["==", "<=", ">="]))
        side = np.vdot(M, X) + {"==": 0, "<=": 1 / 16, ">=": -1 / 16}[sense]
        orbit = {image.tobytes(): image for image in images(M) if image.any()}
        constraints += [(image, side, sense) for image in orbit.values()]
    A, b, senses = zip(*(constraints[k] for k in rng.permutation(len(constraints))), strict=True)
    return Planted(sum(images(random_matrix(1))), list(A), list(b), list(senses), generators)
