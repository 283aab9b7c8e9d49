"""The trust-region subproblem: minimise t'Mt over a ball in an affine subspace.

Here t_0 = 1 and Bt = 0, and the ball sum(t_j^2 - 1) <= 0 holds the box |t_j| <= 1. The ball's multiplier is called the
shift. In the eigenvectors of M on the subspace, the dual function has a closed form (Moré and Sorensen, 1983).

All of this is in floats and proves nothing. The gate and the verifier take it as a hint, and bound its residual.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

# A singular value below this share of the largest counts as 0. That drops an equation, which only relaxes the problem.
RANK_TOLERANCE = 1e-7
# A shift leaves the least eigenvalue at least this share of the largest.
MIN_EIGENVALUE = 1e-10
# A problem's size counts as at least this, so that a zero matrix divides nothing by 0.
MIN_SIZE = 1e-150
# The search for the best shift tries these powers of two, and then finer grids around the best exponent.
FIRST_EXPONENTS = np.arange(-48.0, 12.0, 2.0)
GRID_WIDTHS = (2.0, 2.0**-3, 2.0**-7)
UNIT_GRID = np.linspace(-1, 1, 33)


class AffineSubspace:
    """The solutions of Bt = 0 with t_0 = 1, as origin + directions @ z. The origin is the shortest of them."""

    def __init__(self, B: np.ndarray) -> None:
        self.B = B
        order = B.shape[1]
        self.origin = np.eye(1, order)[0]
        self.directions = np.eye(order)[:, 1:]
        if len(B) and order > 1:
            left, singular_values, right = np.linalg.svd(B[:, 1:], full_matrices=len(B) < order - 1)
            rank = int((singular_values > RANK_TOLERANCE * singular_values[0]).sum())
            self.origin[1:] = -right[:rank].T @ (B[:, 0] @ left[:, :rank] / singular_values[:rank])
            self.directions = np.vstack([np.zeros(order - 1 - rank), right[rank:].T])
            self._inverse = right[:rank].T @ (left[:, :rank] / singular_values[:rank]).T
        else:
            self._inverse = np.zeros((order - 1, len(B)))

    @cached_property
    def inverse(self) -> np.ndarray:
        """The G for which t - G B t lies on the subspace."""
        return np.vstack([np.zeros(len(self.B)), self._inverse])

    def mixed(self, R: np.ndarray) -> np.ndarray:
        """Return the K with R = B'K + K'B, given that the quadratic form R vanishes on the subspace."""
        part = self.inverse.T @ R
        return part - (part @ self.inverse) @ self.B / 2


class TrustRegion:
    """The function t'Mt + shift * sum(t_j^2 - 1) on a subspace. `axes` holds the eigenvectors of M there."""

    def __init__(self, M: np.ndarray, subspace: AffineSubspace) -> None:
        V = subspace.directions
        self.subspace = subspace
        self.eigenvalues, vectors = np.linalg.eigh(V.T @ M @ V if len(subspace.B) else M[1:, 1:])
        self.axes = V @ vectors if len(subspace.B) else np.vstack([np.zeros(len(vectors)), vectors])
        self.gradient = M @ subspace.origin @ self.axes
        self._constant = float(subspace.origin @ M @ subspace.origin)
        self._squared_radius = len(M) - float(subspace.origin @ subspace.origin)
        self.size = max(np.abs(self.eigenvalues).max(initial=0), np.abs(self.gradient).max(initial=0), MIN_SIZE)
        self.least_shift = max(0.0, MIN_EIGENVALUE * self.size - self.eigenvalues.min(initial=np.inf))

    def values(self, shifts: np.ndarray) -> np.ndarray:
        """Return the minimum of the function for each shift, which must be at least `least_shift`."""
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
        """The shift with about the greatest value. The value is concave in it, so ever finer grids find it."""
        exponents = FIRST_EXPONENTS
        for width in GRID_WIDTHS:
            best = exponents[self.values(self.least_shift + self.size * np.exp2(exponents)).argmax()]
            exponents = best + width * UNIT_GRID
        return float(self.least_shift + self.size * 2**best)

    def factor(self, shift: float) -> np.ndarray:
        """Return the L for which the function is value(shift) + |L't|^2 on the subspace."""
        roots = np.sqrt(self._shifted_eigenvalues(shift))
        L = self.axes * roots
        L[0] = self.gradient / roots
        return L

    def ellipsoid(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the A for which t = centre + A L't on the subspace."""
        shifted = self._shifted_eigenvalues(shift)
        return self.subspace.origin - self.axes @ (self.gradient / shifted), self.axes / np.sqrt(shifted)
