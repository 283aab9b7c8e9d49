"""The gate for a node: a safe dual bound from its Lagrangian, and safe bounds on the points below the cutoff.

The coordinates t are those of `tree/subproblem.py`: the node's box is scaled to [-1, 1], its linear rows are Bt = 0,
and t'Mt is its Lagrangian.

The feasible points have t_0 = 1, |t_j| <= 1 and Bt = 0. For a shift >= 0, the term shift * sum(t_j^2 - 1) is therefore
at most 0. Write

    t'Mt + shift * sum(t_j^2 - 1) = value + |L't|^2 + 2 (Bt)'Kt + t'Rt.

Whatever the value, L and K are, the residual t'Rt is at least -sum |R_ij|. So they may come from inexact arithmetic,
as long as the residual and the rounding error of computing it are subtracted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from copocone.standard.form import EPS
from copocone.standard.trust_region import TrustRegion

# A range is widened by this share of the box, so that it also follows from another machine's eigenvectors.
RANGE_PADDING = 1e-4


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """At each feasible t, the objective is at least t'Mt - error, and each (Bt)_i is within row_errors[i] of 0."""

    M: np.ndarray
    error: float
    row_errors: np.ndarray
    trust_region: TrustRegion


def safe_value(lagrangian: Lagrangian, shift: float) -> float:
    """Return a value v such that the objective is at least v + |L't|^2 at each feasible t."""
    M = lagrangian.M
    subspace = lagrangian.trust_region.subspace
    order = len(lagrangian.M)
    value = lagrangian.trust_region.value(shift)
    L = lagrangian.trust_region.factor(shift)
    R = M + shift * np.eye(order) - L @ L.T
    R[0, 0] -= value + shift * order
    K = subspace.mixed(R)
    product = subspace.B.T @ K
    residual = np.abs(R - product - product.T).sum()
    weights = np.abs(K).sum(axis=1)
    size = np.abs(M).sum() + abs(value) + 2 * shift * order + (np.abs(L).sum(axis=0) ** 2).sum()
    size += 2 * np.abs(subspace.B).sum(axis=1) @ weights
    # The verifier finds its own L and K, whose residual may be a few times ours.
    loss = 4 * residual + (order + len(K) + 8) * EPS * size + 2 * lagrangian.row_errors @ weights + lagrangian.error
    return float(value - loss) if np.isfinite(value - loss) else -np.inf


def safe_ranges(lagrangian: Lagrangian, shift: float, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return lower and upper bounds on each t_j over the feasible points with |L't|^2 <= gap.

    They follow from the identity t = centre + A L't + G Bt + (E - GB) t, by bounding each term.
    """
    subspace = lagrangian.trust_region.subspace
    order = len(lagrangian.M)
    centre, A = lagrangian.trust_region.ellipsoid(shift)
    L = lagrangian.trust_region.factor(shift)
    E = np.eye(order) - A @ L.T
    E[:, 0] -= centre
    G = E @ subspace.inverse
    size = 1 + np.abs(centre) + np.abs(A) @ np.abs(L).sum(axis=0) + np.abs(G) @ np.abs(subspace.B).sum(axis=1)
    radii = (
        np.linalg.norm(A, axis=1) * np.sqrt(gap)
        + 4 * np.abs(E - G @ subspace.B).sum(axis=1)
        + np.abs(G) @ lagrangian.row_errors
    )
    radii += (order + len(subspace.B) + 8) * EPS * size + RANGE_PADDING * (1 + radii + np.abs(centre))
    return centre - radii, centre + radii
