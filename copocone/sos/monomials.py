"""Forms as Gram matrices over a vector of monomials."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from copocone import limits


def sign_classes(basis: np.ndarray, support: np.ndarray) -> list[np.ndarray]:
    """The monomials of `basis`, by position, grouped by how they change under the sign flips that fix `support`.

    Averaging over those flips clears every Gram entry between two groups, so nothing is lost by leaving them out.
    """
    pivots: list[int] = []

    def reduced(exponent: np.ndarray) -> int:
        bits = int.from_bytes(np.packbits(exponent % 2 == 1).tobytes(), "big")
        for pivot in pivots:
            bits = min(bits, bits ^ pivot)
        return bits

    for exponent in support:
        if bits := reduced(exponent):
            pivots.append(bits)
    groups: dict[int, list[int]] = {}
    for place, exponent in enumerate(basis):
        groups.setdefault(reduced(exponent), []).append(place)
    return [np.array(group) for group in groups.values()]


def check_products_fit(what: str, length: int, n: int) -> None:
    words = f"{what} has a Gram matrix of order {limits.count(length)}: it needs at least"
    limits.MEMORY.check(length**2 * (16 * n + 100), words)


class GramSpace:
    """The forms z'Gz, where z holds the monomials of `basis`, each times its weight.

    `fold` takes G, row by row, to the form's coefficients, each divided by its entry of `norms`. Its rows are
    orthonormal.
    """

    def __init__(self, basis: np.ndarray, classes: list[np.ndarray], weights: np.ndarray) -> None:
        self.basis = basis
        self.classes = classes
        self.order = len(basis)
        sums = (basis[:, None] + basis).reshape(-1, basis.shape[1])
        self.monomials, places = np.unique(sums, axis=0, return_inverse=True)
        self.places = places.ravel()
        products = np.outer(weights, weights).ravel()
        self.norms = np.sqrt(np.bincount(self.places, products**2))
        self.fold = sparse.csr_array((products / self.norms[self.places], (self.places, np.arange(len(sums)))))
        self.blocks = [(group[:, None] * self.order + group).ravel() for group in classes]
        #: The monomials that the blocks reach.
        self.live = np.unique(self.places[np.concatenate(self.blocks)])
        #: The moment matrix, row by row, from the moments of the live monomials.
        self.moments = self.fold[self.live].T.tocsr()
        self.identity = np.eye(self.order).ravel()

    def assemble(self, blocks: list[np.ndarray]) -> np.ndarray:
        G = np.zeros(self.order**2)
        for places, block in zip(self.blocks, blocks, strict=True):
            G[places] = block.ravel()
        return G.reshape(self.order, self.order)

    def nearest(self, G: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The Gram matrix nearest to G among those that fold to `coefficients`."""
        return G + (self.fold.T @ (coefficients - self.fold @ G.ravel())).reshape(G.shape)
