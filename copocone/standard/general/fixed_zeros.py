"""The directions d >= 0 in which a copositive constraint has d'Sd = 0 whatever its variables are.

They arise from the rays of an unbounded feasible set in the dual. Such an S has no interior point, and in S = P + N the
PSD part must have Pd = 0. Once that is stated by equations, the rest of P can be definite. Any choice of directions
gives a subset of P+N, so nothing rests on this search.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from copocone.local.region import null_space, unit_rows
from copocone.standard.general.general_form import ConeConstraint, GeneralForm
from copocone.standard.general.null_spaces import null_basis

# An entry this small, relatively, is rounding.
ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class FixedZeros:
    """The columns of `directions` span the d. Nd = Sd makes N zero at `entries`, and is an equation in `rows`."""

    directions: np.ndarray
    entries: np.ndarray
    rows: np.ndarray


def fixed_zeros(form: GeneralForm, constraint: ConeConstraint) -> FixedZeros | None:
    """Return the nonnegative directions that no variable's matrix sees, and on which the constant one is 0."""
    n = constraint.n
    A = sparse.csr_array(form.A[constraint.rows])
    weights = (
        np.random.default_rng(0).normal(size=(A.shape[1], min(A.shape[1], n)))
        / (abs(A).max(axis=0).toarray() + ROUNDING**2)[:, None]
    )
    # The rows of so many random combinations span those of all the matrices.
    K = null_space(unit_rows((A @ weights).T.reshape(-1, n)))
    C = form.b[constraint.rows].reshape(n, n)
    C = C / (np.abs(C).max() or 1)
    K = K @ null_space(K.T @ C @ K)
    if not K.size:
        return None
    K = np.where(np.abs(K) > ROUNDING, K, 0)
    # The largest support is that of the d = Ku with 0 <= s <= min(d, 1) for the largest sum of s.
    costs = np.append(np.zeros(K.shape[1]), -np.ones(n))
    bounds = [(None, None)] * K.shape[1] + [(0, 1)] * n
    found = scipy.optimize.linprog(costs, np.hstack([-K, np.eye(n)]), np.zeros(n), bounds=bounds).x
    if found is None or not (support := found[-n:] > 0.5).any():
        return None
    within = K @ null_space(K[~support])
    directions = null_basis(null_space(within.T).T) * support[:, None]
    directions = np.where(np.abs(directions) > ROUNDING, directions, 0)
    rows = (np.abs(C @ directions) > ROUNDING * (np.abs(C) @ np.abs(directions))).any(axis=1)
    entries = np.outer(~rows, support)
    return FixedZeros(directions, entries | entries.T, np.flatnonzero(rows))
