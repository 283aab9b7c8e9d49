"""The least value of t'Mt over a ball on a face, and the sum of squares that shows it.

Here t_0 = 1, Bt = 0 and every other |t_j| <= 1. This is all in floats and proves nothing: the gate and the verifier
take it as a hint, and each prices what it leaves over.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

# Equations that are this near to dependent are taken as dependent, which only relaxes them.
RANK_TOLERANCE = 1e-7
# A shift leaves the least eigenvalue at least this share of the largest.
MIN_EIGENVALUE = 1e-10


class AffineSubspace:
    """The solutions of Bt = 0 with t_0 = 1, as origin + directions @ z. The origin is the shortest of them."""

    def __init__(self, B: np.ndarray) -> None:
        self.B, order = B, B.shape[1]
        self.origin, self.directions = np.eye(1, order)[0], np.eye(order)[:, 1:]
        if len(B) and order > 1:
            left, sizes, right = np.linalg.svd(B[:, 1:], full_matrices=len(B) < order - 1)
            rank = int((sizes > RANK_TOLERANCE * sizes[0]).sum())
            self.origin[1:] = -right[:rank].T @ (B[:, 0] @ left[:, :rank] / sizes[:rank])
            self.directions = np.vstack([np.zeros(order - 1 - rank), right[rank:].T])
            self._inverse = right[:rank].T @ (left[:, :rank] / sizes[:rank]).T
        else:
            self._inverse = np.zeros((order - 1, len(B)))

    @cached_property
    def inverse(self) -> np.ndarray:
        """The G for which t - G B t lies on the flat."""
        return np.vstack([np.zeros(len(self.B)), self._inverse])

    def mixed(self, R: np.ndarray) -> np.ndarray:
        """The K with R = B'K + K'B, if the form R vanishes on the flat."""
        part = self.inverse.T @ R
        return part - (part @ self.inverse) @ self.B / 2


class TrustRegion:
    """t'Mt + shift * sum(t_j^2 - 1) on a flat, in the axes of its curvature."""

    def __init__(self, M: np.ndarray, subspace: AffineSubspace) -> None:
        V, self.subspace = subspace.directions, subspace
        self.eigenvalues, vectors = np.linalg.eigh(V.T @ M @ V if len(subspace.B) else M[1:, 1:])
        self.axes = V @ vectors if len(subspace.B) else np.vstack([np.zeros(len(vectors)), vectors])
        self.gradient, self._constant = M @ subspace.origin @ self.axes, float(subspace.origin @ M @ subspace.origin)
        self._squared_radius = len(M) - float(subspace.origin @ subspace.origin)
        self.size = max(np.abs(self.eigenvalues).max(initial=0), np.abs(self.gradient).max(initial=0), 1e-150)
        self.least_shift = max(0.0, MIN_EIGENVALUE * self.size - self.eigenvalues.min(initial=np.inf))

    def values(self, shifts: np.ndarray) -> np.ndarray:
        return (
            self._constant
            - shifts * self._squared_radius
            - (self.gradient / self._shifted_eigenvalues(shifts[:, None])) @ self.gradient
        )

    def value(self, shift: float) -> float:
        return float(self.values(np.array([shift]))[0])

    def _shifted_eigenvalues(self, shift: np.ndarray | float) -> np.ndarray:
        return np.maximum(self.eigenvalues + shift, MIN_EIGENVALUE * self.size / 2)

    @cached_property
    def best_shift(self) -> float:
        """The value is concave in the shift, so grids that close in on its top find it."""
        exponents = np.arange(-48.0, 12.0, 2.0)
        for width in (2.0, 2.0**-3, 2.0**-7):
            best = exponents[self.values(self.least_shift + self.size * np.exp2(exponents)).argmax()]
            exponents = best + width * _GRID
        return float(self.least_shift + self.size * 2**best)

    def factor(self, shift: float) -> np.ndarray:
        """The L for which the function is value(shift) + |L't|^2 on the flat."""
        roots = np.sqrt(self._shifted_eigenvalues(shift))
        L = self.axes * roots
        L[0] = self.gradient / roots
        return L

    def ellipsoid(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the A for which t = centre + A L't on the flat."""
        shifted = self._shifted_eigenvalues(shift)
        return self.subspace.origin - self.axes @ (self.gradient / shifted), self.axes / np.sqrt(shifted)


_GRID = np.linspace(-1, 1, 33)
