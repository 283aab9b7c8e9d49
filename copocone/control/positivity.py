"""Lower bounds on quadratic forms over polyhedral cones, by copositive multipliers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
from scipy import sparse

from copocone.contract import registry, sizes
from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import triangle
from copocone.errors import InputError, SolverError, shape_text
from copocone.model import Cone
from copocone.modelling.membership import constant, fresh_variable
from copocone.problems.simplex import stqp
from copocone.runtime import arguments
from copocone.runtime.clock import Clock
from copocone.sos import lmi
from copocone.standard.form import EPS

# On scaled data, the mean entry of a multiplier stays below this. Dependent rows would let it grow without end.
LARGEST_MULTIPLIER = 1e4
# The accuracy asked of the check that a multiplier is copositive; what it misses comes off the bound.
CHECK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class ConeBound:
    """The result of `cone_minimum`.

    Attributes
    ----------
    lower : float
        x'Qx >= lower for every unit x with Ax >= 0. It is infinite if it is proved that there is no such x.
    multiplier : ndarray
        The copositive C for which Q - A'CA - lower I is PSD.
    cone : str
        The name of the inner cone.
    """

    lower: float
    multiplier: np.ndarray
    cone: str

    def __repr__(self) -> str:
        return f"<ConeBound: minimum >= {self.lower!r}, by {self.cone}>"


def cone_minimum(Q: Any, A: Any, inner: Cone = "P+N", r: int = 0, *, time_limit: float | None = None) -> ConeBound:
    """Return a lower bound on min x'Qx subject to Ax >= 0 and ‖x‖ = 1, from a multiplier in an inner cone.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    A : (m, n) array_like
        The inequalities of the polyhedral cone, one in each row. There may be none.
    inner : str or ConeApproximation
        A [cone](cones.md) inside the copositive cone.
    r : int
        Its level, if it is given by name.
    time_limit : float, optional
        Seconds, after which a weaker bound is returned.

    Returns
    -------
    ConeBound
        The bound and its multiplier.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import numpy as np
    >>> import copocone as cc
    >>> round(cc.control.cone_minimum([[1, 2], [2, 1]], np.eye(2)).lower, 3)
    1.0
    """
    cone = registry.resolve(inner, r, "inner", "inner")
    clock = Clock.after(time_limit)
    Q = arguments.symmetric_matrix(Q, "Q")
    n = len(Q)
    scale = lmi.scale_of(Q)
    A = checked_rows(A, "A", ("Q", n))
    lengths = np.array([lmi.scale_of(row) for row in A])
    Q = Q / scale
    A = A / lengths[:, None]
    # No unit x exceeds the largest eigenvalue, so a bound above it shows that there is none.
    largest_value = -lmi.least_eigenvalue(-Q)
    claim = Claim(lmi.Affine(sparse.csr_array((n * n, 1)), Q), A)
    offers = [C for _, (C,) in strongest([claim], cone, clock, largest_value + 1)]
    checked = [confirmed(Q, A, C, cone) for C in [np.zeros((len(A), len(A))), *offers]]
    lower, C = max(checked, key=lambda pair: pair[0])
    return ConeBound(
        math.inf if lower > largest_value else lower * scale, C * scale / np.outer(lengths, lengths), str(cone)
    )


def checked_rows(value: Any, name: str, like: tuple[str, int]) -> np.ndarray:
    """The rows of a cone's inequalities. There may be none, and a vector is one row."""
    rows = arguments.real_array(value, name)
    other, n = like
    if rows.shape != (0,) and (rows.ndim not in (1, 2) or rows.shape[-1] != n):
        found = shape_text(rows.shape)
        raise InputError(f"{name} is {found}, but must have {n} columns, since {other} is {n} x {n}")
    return rows.reshape(-1, n)


@dataclass(frozen=True, eq=False)
class Claim:
    """That a quadratic form, whose matrix is affine in a vector v, is at least t |x|^2 where rows @ x >= 0."""

    form: lmi.Affine
    rows: np.ndarray


def strongest(
    claims: Sequence[Claim], cone: ConeApproximation, clock: Clock, most: float
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Candidates for the v in [-1, 1]^k, with a multiplier for each claim, that make t largest, up to `most`."""
    length = claims[0].form.matrix.shape[1]
    _check_fits(claims, cone, length)
    v = fresh_variable("v", length)
    t = fresh_variable("t", 1)
    problem = picos.Problem()
    problem.set_objective("max", t)
    constraints = [v <= 1, v >= -1, t <= most]
    multipliers = {}
    for k, claim in enumerate(claims):
        m, n = claim.rows.shape
        rest = claim.form.vector(v) - constant(np.eye(n)) * t
        # A single inequality holds at x or at -x, so it cannot help.
        if m > 1:
            unpacking = triangle(m).unpacking
            multipliers[k] = c = fresh_variable("C", unpacking.shape[1])
            rest -= lmi.Affine(np.kron(claim.rows.T, claim.rows.T) @ unpacking).vector(c)
            means = np.array([np.eye(m).ravel() / m, np.ones(m * m) / m**2]) @ unpacking
            constraints.append(lmi.Affine(means / LARGEST_MULTIPLIER).vector(c) <= 1)
            constraints += cone.constraints(lmi.Affine(unpacking).square(c))
        constraints.append(rest.reshaped((n, n)) >> 0)
    for constraint in constraints:
        problem.add_constraint(constraint)
    for solution in lmi.solutions(problem, clock):
        found = [np.zeros((len(claim.rows),) * 2) for claim in claims]
        for k, c in multipliers.items():
            if (packed := lmi.entries(solution.primals.get(c))) is not None:
                found[k] = triangle(len(found[k])).unpack(packed)[0]
        if (values := lmi.entries(solution.primals.get(v))) is not None:
            yield values, found


def _check_fits(claims: Sequence[Claim], cone: ConeApproximation, variables: int) -> None:
    entries = 2 * variables
    for m, n in (claim.rows.shape for claim in claims):
        entries += n * n
        if m > 1:
            size = sizes.size_of(cone, m)
            variables += m * (m + 1) // 2 + sizes.packed_entries(size)
            entries += size.rows + 2 * sizes.packed_entries(size)
    lmi.check_fits(f"the program for multipliers in {cone}", variables, entries)


def confirmed(Q: np.ndarray, rows: np.ndarray, C: np.ndarray, cone: ConeApproximation) -> tuple[float, np.ndarray]:
    """The bound that a solver's multiplier really gives, and that multiplier made copositive."""
    if C.min(initial=0) < 0:
        try:
            least = stqp(C).bound(cone, None, tol=CHECK_TOLERANCE).lower
        except SolverError:
            least = -math.inf
        # C - least E is copositive, and the last term outweighs the rounding of the subtraction.
        least = max(least, C.min())
        C = C - min(least, 0) + 8 * EPS * np.abs(C).max()
    size = float(np.linalg.norm(np.abs(Q) + np.abs(rows).T @ np.abs(C) @ np.abs(rows)))
    return lmi.least_eigenvalue(Q - rows.T @ C @ rows, size, 2 * len(rows)), C
