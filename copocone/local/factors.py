"""Points of a cone whose outer products nearly add up to a given PSD matrix.

Two factors of X with the same number of columns differ by an orthogonal matrix. So the search looks for a rotation of
one factor whose columns lie in the cone (Groetzner and Dür, 2020), here by Douglas-Rachford splitting.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

# An eigenvalue below this share of the largest is a solver's noise.
EIGENVALUE_NOISE = 1e-6
# Factors with these multiples of the rank as their number of columns are tried.
WIDTHS = (1, 3)
MOST_ITERATIONS = 1500
# The search gives up if this many iterations leave more than this share of the miss.
PATIENCE = 100
LEAST_PROGRESS = 0.9
# One factor may take about this many multiplications, which is a fraction of a second.
MOST_WORK = 1.5e8
# Columns that miss the cone by this share of the factor's size are in it.
CONVERGED = 1e-9


def factors(X: np.ndarray, G: np.ndarray, rng: np.random.Generator, check: Callable[[], None]) -> np.ndarray:
    """Return rows d with sum dd' = X that nearly have Gd >= 0. There are the rows of several such factors."""
    values, vectors = np.linalg.eigh(X)
    used = values > EIGENVALUE_NOISE * values.max(initial=0)
    root = vectors[:, used] * np.sqrt(values[used])
    image = G @ root
    lengths = np.linalg.norm(image, axis=1)
    seen = lengths > np.sqrt(EIGENVALUE_NOISE) * lengths.max(initial=0)
    if not seen.any():
        return root.T
    image = image[seen] / lengths[seen, None]
    found = []
    for multiple in WIDTHS:
        rotation, miss = _rotation(image, multiple * root.shape[1], rng, check)
        found.append((root @ rotation).T)
        if miss <= CONVERGED:
            break
    return np.vstack(found)


def _rotation(
    image: np.ndarray, width: int, rng: np.random.Generator, check: Callable[[], None]
) -> tuple[np.ndarray, float]:
    """Return a Q with orthonormal rows for which image @ Q is nearly nonnegative, and by how much it misses that."""
    count, rank = image.shape
    # The rows that are most nearly orthogonal to others are nearest to the rays of the cone.
    weights = (image @ image.T).clip(0).sum(axis=1) ** -2.0
    chosen = np.resize(np.argsort(-weights * rng.uniform(0.5, 1, count)), width)
    Z = image @ _polar(image[chosen].T + 0.1 * rng.normal(size=(rank, width)) / np.sqrt(rank))
    best = np.zeros((rank, width))
    least = np.inf
    earlier = np.inf
    for iteration in range(int(np.clip(MOST_WORK / (width * rank * (rank + count)), 1, MOST_ITERATIONS))):
        check()
        clipped = np.maximum(Z, 0)
        rotation = _polar(image.T @ (2 * clipped - Z))
        rotated = image @ rotation
        Z += rotated - clipped
        miss = float(np.linalg.norm(np.minimum(rotated, 0)) / np.sqrt(count))
        if miss < least:
            best = rotation
            least = miss
        if iteration % PATIENCE == 0:
            if least > LEAST_PROGRESS * earlier:
                break
            earlier = least
        if miss <= CONVERGED:
            break
    return best, least


def _polar(M: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(M, full_matrices=False)
    return left @ right
