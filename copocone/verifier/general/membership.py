"""The checks that a matrix is positive semidefinite, completely positive or copositive, over the orthant or a domain.

Each writes the matrix as a sum of terms that are plainly in the cone.
"""

from __future__ import annotations

import numpy as np
from flint import fmpq

from copocone.exact.faces import ExactFace, echelon, product
from copocone.verifier.exact_form import check_copositive
from copocone.verifier.fields import Field, require
from copocone.verifier.general.constraints import ExactDomain, is_in_lorentz_cone
from copocone.verifier.matrices import sum_of_squares, weighted_vectors
from copocone.verifier.work import check_bits, check_steps, end_part, longest, total_length


def check_semidefinite(M: np.ndarray, proof: Field) -> None:
    """Check that M is the proof's sum of squares plus a diagonally dominant matrix."""
    rest = M - sum_of_squares(proof, len(M))
    is_dominant = (2 * rest.diagonal() >= abs(rest).sum(axis=1)).all()
    require(is_dominant, f"{proof.place} leaves a matrix that is not diagonally dominant")


def check_completely_positive(M: np.ndarray, domain: ExactDomain | None, proof: Field) -> None:
    """Check that M is the proof's sum of squares, whose vectors are in the domain or else nonnegative."""
    weights, vectors = weighted_vectors(proof, len(M), nonnegative=domain is None)
    require(domain is None or domain.contains(vectors).all(), f"{proof.place} has a vector outside the domain")
    require((product(vectors.T * weights, vectors) == M).all(), f"{proof.place} does not sum to its matrix")


def check_copositive_over(M: np.ndarray, domain: ExactDomain | None, proof: Field) -> None:
    """Check that x'Mx >= 0 for every x in the domain, or else for every x >= 0."""
    if domain is None:
        _check_over_orthant(M, proof)
        return
    proof.only("S", "orthant", "lorentz", "squares")
    require(proof["S"] or not proof["orthant"], f"{proof.place}.orthant needs an S")
    rest = remainder_over(domain, M, proof)
    if proof["S"]:
        _check_over_orthant(proof["S"].symmetric(len(domain.G)), proof["orthant"])
    check_semidefinite(rest, proof["squares"])


def _check_over_orthant(M: np.ndarray, proof: Field) -> None:
    """M is nonnegative outside a principal submatrix, which after a scaling is rays plus a copositive matrix."""
    proof.only("indices", "units", "rays", "copositive")
    indices = [index.index(len(M)) for index in proof["indices"].entries()] if proof["indices"] else [*range(len(M))]
    require(len(set(indices)) == len(indices), f"{proof.place}.indices repeats an index")
    within = np.ix_(indices, indices)
    outside = M.copy()
    outside[within] = fmpq(0)
    require((outside >= 0).all(), f"{proof.place}: the matrix has a negative entry outside the indices")
    if not indices:
        proof.only("indices")
        return
    S = M[within]
    if proof["units"]:
        d = proof["units"].vector(len(S))
        require((d > 0).all(), f"{proof.place}.units must be positive")
        check_bits(2 * len(S) * total_length(d), f"{proof.place}.units")
        S = S * np.outer(d, d)
    for ray in proof["rays"].optional_entries():
        matrix = ray.only("weight", "matrix", "copositive")["matrix"].symmetric(len(S))
        check_copositive(matrix, ray["copositive"])
        weight = ray["weight"].nonnegative()
        check_bits(S.size * weight.height_bits(), f"{ray.place}.weight")
        S = S - matrix * weight
        end_part()
    check_copositive(S, proof["copositive"])


def remainder_over(domain: ExactDomain, M: np.ndarray, proof: Field) -> np.ndarray:
    """Return M - G'SG - the sum of tau R'JR + sym(G' Phi R), on the null space of H, with J = Diag(1, -1, ..., -1).

    Each term is nonnegative on the domain, provided that S is copositive, which is left to the caller.
    """
    G = domain.G
    n = len(M)
    given = np.vstack([G, domain.H, *domain.lorentz])
    check_steps(M.size * len(given), proof.place)
    check_bits(M.size * longest(given.flat), f"the domain of {proof.place}")
    if proof["S"]:
        require(len(G), f"{proof.place} has an S, but the domain has no G")
        S = proof["S"].symmetric(len(G))
        check_bits(M.size * longest(S.flat), f"{proof.place}.S")
        M = M - product(G.T, S, G)
    for R, terms in zip(domain.lorentz, proof["lorentz"].entries(len(domain.lorentz)), strict=True):
        tau = terms.only("tau", "Phi")["tau"].nonnegative()
        Phi = terms["Phi"].rows(len(R), len(G))
        require(all(map(is_in_lorentz_cone, Phi)), f"{terms.place}.Phi has a row outside the Lorentz cone")
        check_bits(M.size * longest([tau, *Phi.flat]), terms.place)
        mixed = product(G.T, product(Phi, R))
        M = M - (2 * np.outer(R[0], R[0]) - product(R.T, R)) * tau - (mixed + mixed.T) * fmpq(1, 2)
    return ExactFace(np.zeros((n, n), dtype=bool), *echelon(domain.H)).split(M)[1]
