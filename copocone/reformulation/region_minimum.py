"""The least value of a quadratic form over a `Domain` or a face, by branch and bound on a slice of it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.checks.evidence import Bound
from copocone.checks.general.copositive_rays import RegionMinimum
from copocone.contract.domain import Domain
from copocone.errors import TooLargeError
from copocone.exact.box import narrowed
from copocone.exact.intervals import finite, is_finite
from copocone.exact.rational import binary, directed, intended
from copocone.qp.linear import derived_bounds
from copocone.reformulation.lifted import Lifted
from copocone.run.model_steps import ModelSteps
from copocone.run.options import Options
from copocone.run.refinement import Refinement
from copocone.run.sandwich import Sandwich
from copocone.runtime.clock import Clock
from copocone.standard.quadratic_constraint import QuadraticConstraint
from copocone.standard.quadratic_program import QuadraticProgram

# The tree stops at this relative gap. A constant in the objective turns it into the absolute accuracy that is asked.
GAP = 1e-2
# The normaliser's entries are multiples of one over this, so that they are the same floats and decimals.
NORMALISER_DENOMINATOR = 2**16


def region_minimum(
    S: np.ndarray, domain: Domain, zeros: np.ndarray | None, accuracy: float, clock: Clock
) -> RegionMinimum | None:
    """Return a lower bound over the x of the domain with x_i x_j = 0 at the zeros, or None if no tree can give one.

    A slice that is bounded and has a point meets every ray of the domain. A domain that holds a plane has none.
    """
    n = len(S)
    offset = accuracy / GAP
    if (program := _with_bounds(_on_slice(S, domain, zeros, offset))) is None:
        return None
    time_limit = clock.remaining if clock.remaining < math.inf else None
    options = Options(tol=GAP, time_limit=time_limit, progress=lambda _: clock.heartbeat())
    try:
        family = Lifted(program)
        form = family.standard_form()
    except TooLargeError:
        return None
    sandwich = Sandwich(form, family, options)
    bounds = Refinement(ModelSteps(sandwich)).run()
    if bounds.status == "interrupted":
        raise KeyboardInterrupt
    if bounds.x is None or sandwich.best.lower is None or math.isinf(bounds.lower):
        return None
    lower = Bound(directed(binary(bounds.lower) - intended(offset), up=False), sandwich.best.lower.safe)
    reach = np.maximum(-program.lb, program.ub)
    return RegionMinimum(lower, program.A[[-1]].toarray()[0, :n], reach[:n], bounds.x[:n])


def _on_slice(S: np.ndarray, domain: Domain, zeros: np.ndarray | None, offset: float) -> QuadraticProgram:
    """Return the program on the slice where a positive combination of the domain's inequalities is 1.

    Its variables are x and, for each Lorentz cone, w = Rx. The last row is the slice.
    """
    n = len(S)
    G, H, lorentz = domain.matrices(n)
    G = np.vstack([G, *(R[:1] for R in lorentz)])
    G = G[G.any(axis=1)]
    normaliser = (G / np.abs(G).max(axis=1, keepdims=True)).sum(axis=0)
    normaliser = (
        np.round(normaliser / (np.abs(normaliser).max() or 1) * NORMALISER_DENOMINATOR) / NORMALISER_DENOMINATOR
    )
    is_sign = (np.count_nonzero(G, axis=1) == 1) & (G.max(axis=1, initial=0) > 0)
    extra = sum(map(len, lorentz))
    identity = np.eye(n + extra)
    x = identity[:n]
    inequalities = [G[~is_sign] @ x]
    equations = [H @ x]
    cones = []
    for R, stop in zip(lorentz, n + np.cumsum([len(R) for R in lorentz], dtype=int), strict=True):
        w = identity[stop - len(R) : stop]
        equations.append(R @ x - w)
        inequalities += [w[0] - w[1:], w[0] + w[1:]]
        cones.append(QuadraticConstraint.of(w[1:].T @ w[1:] - np.outer(w[0], w[0]), 0 * w[0], -np.inf, 0))
    rows = np.vstack([*inequalities, *equations, normaliser @ x])
    sides = np.append(np.zeros(len(rows) - 1), 1.0)
    return QuadraticProgram(
        Q=np.pad(S, (0, extra)),
        c=np.zeros(n + extra),
        constant=offset,
        maximise=False,
        A=sparse.csr_array(rows),
        row_lower=sides,
        row_upper=np.where(np.arange(len(rows)) < sum(map(len, inequalities)), np.inf, sides),
        lb=np.where((G[is_sign] @ x).any(axis=0), 0.0, -np.inf),
        ub=np.full(n + extra, np.inf),
        integer=np.zeros(n + extra, dtype=bool),
        pairs=np.zeros((0, 2), dtype=int) if zeros is None else np.argwhere(np.triu(zeros)),
        names=[f"x{j + 1}" for j in range(n + extra)],
        quadratic_rows=tuple(cones),
    )


def _with_bounds(program: QuadraticProgram) -> QuadraticProgram | None:
    """Return the program with the bounds that its linear rows alone imply, if they are all finite."""
    claims = derived_bounds(program, program.constraints, np.ones(program.n, dtype=bool), lambda *_: 0.0)[0]
    box = narrowed(program.constraints, claims or [])
    if claims is None or not all(map(is_finite, box)):
        return None
    lb = np.array([directed(finite(interval)[0], up=False) for interval in box])
    ub = np.array([directed(finite(interval)[1], up=True) for interval in box])
    # A float may be read as a decimal next to it.
    return replace(
        program, lb=np.where(lb == 0, 0, np.nextafter(lb, -np.inf)), ub=np.where(ub == 0, 0, np.nextafter(ub, np.inf))
    )
