"""The gate for a node of a tree: a safe bound on a quadratic form over a box and a face, and where its low values lie.

With |t_j| <= 1, t_0 = 1 and Bt = 0, write t'Mt + shift * sum(t_j^2 - 1) = value + |L't|^2 + 2 (Bt)'Kt + t'Rt.
Whatever L and K are, the last term is at least minus the sum of the sizes of R's entries.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from copocone.standard.form import EPS
from copocone.standard.trust_region import TrustRegion

# A range is widened by this share of the box, so that it also follows from another machine's eigenvectors.
PADDING = 1e-4


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """At each feasible t, the objective is at least t'Mt - error, and each (Bt)_i is within slips[i] of 0."""

    M: np.ndarray
    error: float
    row_errors: np.ndarray
    trust_region: TrustRegion


def safe_value(lagrangian: Lagrangian, shift: float) -> float:
    """A lower bound on the objective, less |L't|^2."""
    M, subspace, order = lagrangian.M, lagrangian.trust_region.subspace, len(lagrangian.M)
    value, L = lagrangian.trust_region.value(shift), lagrangian.trust_region.factor(shift)
    R = M + shift * np.eye(order) - L @ L.T
    R[0, 0] -= value + shift * order
    K = subspace.mixed(R)
    product = subspace.B.T @ K
    left_over = np.abs(R - product - product.T).sum()
    weights = np.abs(K).sum(axis=1)
    terms = np.abs(M).sum() + abs(value) + 2 * shift * order + (np.abs(L).sum(axis=0) ** 2).sum()
    terms += 2 * np.abs(subspace.B).sum(axis=1) @ weights
    # The verifier finds its own L and K, whose rest may be a few times ours.
    loss = 4 * left_over + (order + len(K) + 8) * EPS * terms + 2 * lagrangian.row_errors @ weights + lagrangian.error
    return float(value - loss) if np.isfinite(value - loss) else -np.inf


def safe_ranges(lagrangian: Lagrangian, shift: float, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of each t_j where |L't|^2 <= room, since t = centre + A L't + G Bt + E t."""
    subspace, order = lagrangian.trust_region.subspace, len(lagrangian.M)
    (centre, A), L = lagrangian.trust_region.ellipsoid(shift), lagrangian.trust_region.factor(shift)
    E = np.eye(order) - A @ L.T
    E[:, 0] -= centre
    G = E @ subspace.inverse
    terms = 1 + np.abs(centre) + np.abs(A) @ np.abs(L).sum(axis=0) + np.abs(G) @ np.abs(subspace.B).sum(axis=1)
    radii = (
        np.linalg.norm(A, axis=1) * np.sqrt(gap)
        + 4 * np.abs(E - G @ subspace.B).sum(axis=1)
        + np.abs(G) @ lagrangian.row_errors
    )
    radii += (order + len(subspace.B) + 8) * EPS * terms + PADDING * (1 + radii + np.abs(centre))
    return centre - radii, centre + radii
