"""The proof that an exact matrix is copositive, from a solver's decomposition of a matrix next to it.

The solver's decomposition is strictly inside its cones, so its terms can be rounded, and the error left to the last.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from flint import fmpq

from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Layout, triangle
from copocone.contract.domain import Domain
from copocone.errors import CertificateError
from copocone.exact.rational import approximately, binary, exactly, size_of
from copocone.exact.supports import SupportSearch
from copocone.exact.writing import written
from copocone.modelling import conic_forms
from copocone.modelling.conic_forms import Ray
from copocone.proofs.general.squares import squares_below
from copocone.standard.general.cone_program import SEMIDEFINITE, Segment, order_of
from copocone.standard.general.null_spaces import on_null_space
from copocone.verifier.exact_form import check_copositive, integer_matrix, representation_of
from copocone.verifier.fields import Field
from copocone.verifier.general.constraints import ExactDomain
from copocone.verifier.general.membership import remainder_over
from copocone.verifier.work import replay

# Where rounding breaks a decomposition, the search over supports is tried up to this order, at which it is quick.
LARGEST_SEARCHED = 10
# Longer entries are rounded down to this many bits for that search.
SEARCH_BITS = 160
# The head of a Lorentz cone is raised this far, relatively, above the rounded length of its tail.
LORENTZ_ROUNDING = 1e-15
# The rays that are left out may take this share of the least eigenvalue of a Gram matrix.
ABSORBED_SHARE = 0.5


def over_orthant(S: np.ndarray, cone: ConeApproximation, u: np.ndarray, rays: Sequence[Ray]) -> dict[str, Any]:
    """Return the members of a proof that S is copositive. With u, S is nearly in the cone's conic form with rays."""
    layout = Layout(representation_of(cone, len(S)), len(S))
    conic_form = conic_forms.over_orthant(layout)
    own, weights = np.split(u, [conic_form.U.shape[1]])
    matrices = np.array([ray.matrix for ray in rays]).reshape(len(rays), *S.shape)

    def slacks_at(M: np.ndarray) -> np.ndarray:
        return conic_form.R @ M.ravel() + conic_form.U @ own

    proof: dict[str, Any] = {}
    if rays:
        grams = _gram_matrices(slacks_at(approximately(S) - np.tensordot(weights, matrices, 1)), conic_form.segments)
        depth = min((np.linalg.eigvalsh(P)[0] for P in grams), default=0.0)
        proof["rays"] = []
        for k in _needed(weights, matrices, depth):
            weight = binary(weights[k])
            matrix = exactly(matrices[k])
            S = S - matrix * weight
            proof["rays"].append(
                {"weight": written(weight), "matrix": written(matrix), "copositive": {"method": "search"}}
            )
    return proof | {"copositive": _proof(S, cone, layout, slacks_at(approximately(S)), conic_form.segments)}


def _needed(weights: np.ndarray, matrices: np.ndarray, depth: float) -> list[int]:
    """Return the rays that a Gram matrix of this depth cannot absorb. Each one costs the verifier a search."""
    losses = weights.clip(0) * (-np.linalg.eigvalsh(matrices)[:, 0]).clip(0)
    order = np.argsort(losses)
    return sorted(order[np.cumsum(losses[order]) > ABSORBED_SHARE * max(depth, 0)].tolist())


def over_domain(
    M: np.ndarray, cone: ConeApproximation, u: np.ndarray, domain: Domain, exact: ExactDomain
) -> dict[str, Any]:
    """Return the proof that M is copositive over a domain, from the u of `conic_forms.over_domain`."""
    V, G, lorentz = on_null_space(domain, len(M))
    if not V.size:
        return of_zero(exact)
    kept = np.flatnonzero(G.any(axis=1))
    units = np.abs(conic_forms.unit_rows(G)).max(axis=1, initial=0) / np.abs(G[kept]).max(axis=1, initial=0)
    proof: dict[str, Any] = {}
    if len(kept):
        shape = triangle(len(kept))
        layout = Layout(representation_of(cone, len(kept)), len(kept))
        inner = conic_forms.beside_psd(layout)
        packed, own, u = np.split(u, np.cumsum([len(shape), inner.U.shape[1]]))
        within = shape.unpack(packed)[0]
        S = np.zeros((len(G), len(G)))
        if conic_forms.is_psd_plus_nonnegative(layout):
            within = np.maximum(within, 0)
            proof["orthant"] = {"indices": []}
        else:
            slacks = inner.R @ within.ravel() + inner.U @ own
            copositive = _proof(exactly(within), cone, layout, slacks, inner.segments)
            proof["orthant"] = {
                "indices": kept.tolist(),
                "units": written(exactly(1 / units)),
                "copositive": copositive,
            }
        S[np.ix_(kept, kept)] = within * np.outer(units, units)
        proof["S"] = written(exactly(S))
    proof["lorentz"] = []
    for R in lorentz:
        size = np.abs(R).max(initial=0) or 1
        tau, terms, u = np.split(u, [1, 1 + len(kept) * len(R)])
        Phi = np.zeros((len(G), len(R)))
        Phi[kept] = terms.reshape(len(kept), len(R)) * units[:, None] / size
        Phi[:, 0] = np.maximum(Phi[:, 0], np.linalg.norm(Phi[:, 1:], axis=1) * (1 + LORENTZ_ROUNDING))
        proof["lorentz"].append(
            {"tau": written(exactly(np.maximum(tau, 0) / size**2)[0]), "Phi": written(exactly(Phi))}
        )
    return {**proof, "squares": squares_below(remainder_over(exact, M, Field(proof)))}


def of_zero(domain: ExactDomain | None) -> dict[str, Any]:
    """Return the proof for a matrix that needs no terms, such as 0."""
    if domain is None:
        return {"indices": []}
    lorentz = [{"tau": 0, "Phi": [[0] * len(R)] * len(domain.G)} for R in domain.lorentz]
    return {"lorentz": lorentz, "squares": {"weights": [], "vectors": []}}


def _proof(
    S: np.ndarray, cone: ConeApproximation, layout: Layout, slacks: np.ndarray, segments: Sequence[Segment]
) -> dict[str, Any]:
    """Return the rounded decomposition in the cone or, if that is none, the search."""
    with suppress(CertificateError):
        blocks = _blocks(layout, _gram_matrices(slacks, segments))
        proof = {"method": "cone", "cone": cone.name, "r": cone.r, "blocks": blocks}
        check_copositive(S, Field(proof))
        return proof
    return _by_search(S)


def _gram_matrices(slacks: np.ndarray, segments: Sequence[Segment]) -> Iterator[np.ndarray]:
    start = 0
    for kind, length in segments:
        if kind == SEMIDEFINITE:
            yield triangle(order_of(length)).unpack(slacks[start : start + length])[0]
        start += length


def _blocks(layout: Layout, matrices: Iterator[np.ndarray]) -> list[dict[str, Any]]:
    """Return each Gram matrix as a sum of squares, in the order of the cone's representation."""
    members = [member for group in layout.groups for member in group.members.tolist()]
    # If lower entries of a block only raise the rows, then half of its least eigenvalue is given to those.
    is_monotone = bool((layout.gram.data >= 0).all())
    blocks = {}
    for member, P in zip(members, matrices, strict=True):
        lowering = max(np.linalg.eigvalsh(P)[0], 0) / (2 * len(P)) if is_monotone else 0.0
        blocks[member] = squares_below(exactly(P - lowering))
    return [blocks[member] for member in sorted(blocks)]


def _by_search(S: np.ndarray) -> dict[str, Any]:
    if len(S) > LARGEST_SEARCHED:
        raise CertificateError("a matrix that must be in the inner cone is not, once it is rounded")
    is_long = max(entry.height_bits() for entry in S.flat) > SEARCH_BITS
    scale = fmpq(2) ** SEARCH_BITS / size_of(S) if is_long else None
    search = SupportSearch(integer_matrix(S, scale), strict=False)
    replay(search, "the matrix")
    if search.negative is not None:
        raise CertificateError("a matrix that must be copositive is not, once it is rounded")
    return {"method": "search"} if scale is None else {"method": "search", "scale": written(scale)}
