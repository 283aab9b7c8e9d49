"""The least value of t'Mt over a ball on a face, and the sum of squares that shows it.

Here t_0 = 1, Bt = 0 and every other |t_j| <= 1. This is all in floats and proves nothing: the gate and the verifier
take it as a hint, and each prices what it leaves over.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

# Equations that are this near to dependent are taken as dependent, which only relaxes them.
DEPENDENT = 1e-7
# A shift leaves the least eigenvalue at least this share of the largest.
LEAST_CURVATURE = 1e-10


class AffineSubspace:
    """The solutions of Bt = 0 with t_0 = 1, as origin + directions @ z. The origin is the shortest of them."""

    def __init__(self, B: np.ndarray) -> None:
        self.B, order = B, B.shape[1]
        self.origin, self.directions = np.eye(1, order)[0], np.eye(order)[:, 1:]
        if len(B) and order > 1:
            left, sizes, right = np.linalg.svd(B[:, 1:], full_matrices=len(B) < order - 1)
            rank = int((sizes > DEPENDENT * sizes[0]).sum())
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
        self.curvatures, vectors = np.linalg.eigh(V.T @ M @ V if len(subspace.B) else M[1:, 1:])
        self.axes = V @ vectors if len(subspace.B) else np.vstack([np.zeros(len(vectors)), vectors])
        self.slopes, self._height = M @ subspace.origin @ self.axes, float(subspace.origin @ M @ subspace.origin)
        self._room = len(M) - float(subspace.origin @ subspace.origin)
        self.size = max(np.abs(self.curvatures).max(initial=0), np.abs(self.slopes).max(initial=0), 1e-150)
        self.least_shift = max(0.0, LEAST_CURVATURE * self.size - self.curvatures.min(initial=np.inf))

    def values(self, shifts: np.ndarray) -> np.ndarray:
        return self._height - shifts * self._room - (self.slopes / self._bent(shifts[:, None])) @ self.slopes

    def value(self, shift: float) -> float:
        return float(self.values(np.array([shift]))[0])

    def _bent(self, shift: np.ndarray | float) -> np.ndarray:
        return np.maximum(self.curvatures + shift, LEAST_CURVATURE * self.size / 2)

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
        roots = np.sqrt(self._bent(shift))
        L = self.axes * roots
        L[0] = self.slopes / roots
        return L

    def ellipsoid(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the A for which t = centre + A L't on the flat."""
        bent = self._bent(shift)
        return self.subspace.origin - self.axes @ (self.slopes / bent), self.axes / np.sqrt(bent)


_GRID = np.linspace(-1, 1, 33)
