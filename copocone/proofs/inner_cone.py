"""An exact decomposition of one matrix in an inner cone, on the cone's boundary too."""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.lower import Lower
from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Layout
from copocone.engines.task import Discard, Task
from copocone.exact.faces import product
from copocone.exact.ranges import rational_column_space
from copocone.exact.rational import (
    approximately,
    binary,
    exactly,
    in_floats,
    simplest,
    size_of,
    solve_near,
    weighted_squares,
)
from copocone.exact.writing import written
from copocone.proofs.decomposition import decompositions
from copocone.run import choice
from copocone.runtime.clock import Clock
from copocone.standard.form import over_simplex
from copocone.standard.presolve import Presolved
from copocone.verifier.exact_form import representation_of, residuals
from copocone.verifier.families import over_simplex as exact_simplex
from copocone.verifier.fields import Field

# On scaled data, an eigenvalue or a residual below this is taken for a zero that the boundary forces.
FORCED = 1e-4
# The exact system for a decomposition on the boundary is solved up to this many entries.
LARGEST_SYSTEM = 400_000


def decomposition_of(
    M: np.ndarray, cone: ConeApproximation, clock: Clock, *, boundary: bool
) -> tuple[fmpq, dict[str, Any]] | None:
    """A margin t and a proof that M - tE is in the cone. It is 0 with `boundary`, and otherwise positive."""
    size, presolved = size_of(M), Presolved.of(over_simplex(in_floats(M)))
    engines = choice.plan(presolved.form, cone, "auto", timed=False)
    task = Task(presolved.form, cone, Discard(), presolved.prior_bounds, tol=1e-6 if boundary else 1e-4, clock=clock)
    # An interior-point method ends in the middle of the optimal face, where the fewest things are zero.
    choice.run(task, ["cvxopt"] if boundary and "cvxopt" in engines else engines)
    lower = task.outcome.lower
    if lower is None or lower.value < (-FORCED / 10 if boundary else 0):
        return None
    if boundary:
        factor = size / binary(presolved.scaling.objective)
        margin, proof = fmpq(0), _on_boundary(M / factor, cone, lower)
    else:
        found = Field(decompositions(exact_simplex(M / size), M / size, presolved, lower)[0])
        margin, proof, factor = found["y"].vector()[0] - found["shift"].number(), found["copositive"].value, size
    if proof is None or (margin <= 0 and not boundary):
        return None
    for block in proof["blocks"]:
        block["weights"] = written(Field(block["weights"]).vector() * factor)
    return margin * size, proof


def _on_boundary(M: np.ndarray, cone: ConeApproximation, lower: Lower) -> dict[str, Any] | None:
    """Guess each block's range and the tight rows from the numbers, and solve for the blocks exactly."""
    n, representation = len(M), representation_of(cone, len(M))
    layout = Layout(representation, n)
    grams: list[Any] = [None] * len(representation.block_sizes)
    for group, factors in zip(layout.groups, lower.factors, strict=True):
        for member, L in zip(group.members.tolist(), factors, strict=True):
            grams[member] = L @ L.T
    left = representation.rows @ approximately(M).ravel() - representation.gram @ np.concatenate(
        [P.ravel() for P in grams]
    )
    ranges, tight = [_ordered_range(P) for P in grams], np.flatnonzero(left < FORCED)
    if (
        len(tight) * sum(len(pivots) ** 2 for _, pivots in ranges) > LARGEST_SYSTEM
        or representation.gram.shape[1] > 20_000
    ):
        return None

    columns, guess, start = [], [], 0
    for P, (V, pivots) in zip(grams, ranges, strict=True):
        feeds, (i, j) = (
            exactly(representation.gram[tight][:, start : start + P.size].toarray()),
            np.triu_indices(len(V)),
        )
        squares = [
            (np.outer(V[a], V[b]) + np.outer(V[b], V[a])).ravel() / (2 if a == b else 1)
            for a, b in zip(i, j, strict=True)
        ]
        columns.append(product(feeds, np.array(squares, dtype=object).reshape(len(i), P.size).T))
        guess += list(P[np.ix_(pivots, pivots)][i, j])
        start += P.size
    wanted = product(exactly(representation.rows[tight].toarray()), M.reshape(-1, 1))[:, 0]
    for denominator in (4, 1000, 10**6):
        entries = solve_near(np.hstack(columns), list(wanted), [simplest(value, denominator) for value in guess])
        blocks = None if entries is None else _factored(list(entries), [V for V, _ in ranges])
        if blocks is not None and (residuals(representation, M, Field(blocks)) >= 0).all():
            return {"method": "cone", "cone": cone.name, "r": cone.r, "blocks": blocks}
    return None


def _ordered_range(P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of P in the order of the variables, in which its squares read best."""
    V, pivots = rational_column_space(P, FORCED, 60)
    return V[np.argsort(pivots)], np.sort(pivots)


def _factored(entries: list[fmpq], ranges: list[np.ndarray]) -> list[dict[str, Any]] | None:
    """The blocks V'RV as weighted squares, from the triangles of the R, or None if one is not PSD."""
    blocks = []
    for V in ranges:
        R, (i, j) = np.zeros((len(V), len(V)), dtype=object), np.triu_indices(len(V))
        R[i, j] = R[j, i] = np.array(entries[: len(i)], dtype=object)
        entries = entries[len(i) :]
        if (squares := weighted_squares(R)) is None:
            return None
        blocks.append({"weights": written(squares[0]), "vectors": written([row @ V for row in squares[1]])})
    return blocks
