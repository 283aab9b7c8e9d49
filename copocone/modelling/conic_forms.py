"""A cone of matrices in terms of the ordinary cones: over the orthant, on a face, or over a domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Layout, triangle
from copocone.contract.domain import Domain
from copocone.modelling.membership import layout_for
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, Segment
from copocone.standard.general.fixed_zeros import FixedZeros
from copocone.standard.general.null_spaces import CANCELLED, null_basis, on_null_space


@dataclass(frozen=True, eq=False)
class Ray:
    """A matrix that is copositive over a constraint's domain, or on its face, at the exact values of its floats.

    It is `exact` if that is proved, for the constraint as it was stated. With `by_search`, the search over supports
    proves it on the whole orthant. Only `checks.general.copositive_rays` makes one.
    """

    matrix: np.ndarray
    exact: bool
    by_search: bool


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The S for which R vec(S) + Uu lies in the cones of `segments`, for some u.

    Its dual is the sym(R'w) with w in those cones and U'w = 0. It is not `exact` if R or U was computed from a
    basis in floats. Adding a PSD matrix W to S leaves the linear rows as they are if u moves by `along` vec(W).
    Adding a nonnegative N leaves the blocks as they are if u moves by `along_entries` vec(N). If the last segment is
    the block V'(S - ...)V, then V is `basis`.
    """

    R: sparse.coo_array
    U: sparse.coo_array
    segments: Sequence[Segment]
    exact: bool = True
    along: sparse.csr_array | None = None
    along_entries: sparse.csr_array | None = None
    basis: np.ndarray | None = None
    #: The rays whose weights are the last variables, and the last rows.
    rays: Sequence[Ray] = ()

    @staticmethod
    def of(R: Sequence[Any], U: Any, segments: Sequence[Segment], **more: Any) -> ConicForm:
        rows = sparse.coo_array(sparse.vstack([sparse.csr_array(part) for part in R]))
        return ConicForm(rows, sparse.coo_array(U), [segment for segment in segments if segment[1]], **more)

    @cached_property
    def generators(self) -> sparse.coo_array:
        """The upper triangle of sym(R'w), as a matrix that acts on w."""
        shape = triangle(int(np.sqrt(self.R.shape[1])))
        halves = np.where(shape.scale[shape.place] == 1, 1.0, 0.5)
        places = shape.place[self.R.col], self.R.row
        return sparse.coo_array((self.R.data * halves[self.R.col], places), (len(shape), self.R.shape[0]))


def polyhedral(rows: sparse.csr_array, exact: bool = True) -> ConicForm:
    return ConicForm.of([rows], sparse.coo_array((rows.shape[0], 0)), [(LINEAR, rows.shape[0])], exact=exact)


def with_rays(cone: ConicForm, rays: Sequence[Ray]) -> ConicForm:
    """Return the sum of the cone and the nonnegative multiples of the rays."""
    if not rays:
        return cone
    matrices = np.array([ray.matrix.ravel() for ray in rays])
    U = sparse.block_array([[cone.U, sparse.coo_array(-(cone.R @ matrices.T))], [None, sparse.eye_array(len(rays))]])
    R = [cone.R, sparse.csr_array((len(rays), cone.R.shape[1]))]
    exact = cone.exact and all(ray.exact for ray in rays)
    return ConicForm.of(R, U, [*cone.segments, (LINEAR, len(rays))], exact=exact, rays=tuple(rays))


def over_orthant(layout: Layout, face: np.ndarray | None = None) -> ConicForm:
    """With `face`, the blocks need be PSD only on the span of its columns. That takes a layout with `shares`."""
    n = layout.n
    count, width = layout.gram.shape
    blocks: Any = sparse.eye_array(width, format="csr")
    segments = [(SEMIDEFINITE, len(group.shape)) for group in layout.groups for _ in group.members]
    if face is not None:
        within = _congruence(face) @ triangle(n).unpacking
        blocks = sparse.kron(sparse.eye_array(len(segments)), within, format="csr")
        segments = [(SEMIDEFINITE, within.shape[0])] * len(segments)
    if is_psd_plus_nonnegative(layout):
        # Each row gives one entry of the block, so the block is S - N, and N needs no diagonal.
        packing, off = triangle(n).unpacking.T, sparse.eye_array(width, format="csr")[triangle(n).scale > 1]
        R = [sparse.csr_array((off.shape[0], n * n)), blocks @ packing]
        U = sparse.vstack([sparse.eye_array(off.shape[0]), -blocks @ off.T])
        segments = [(LINEAR, off.shape[0]), *segments]
        basis = np.eye(n) if face is None else face
        return ConicForm.of(R, U, segments, exact=face is None, along_entries=off @ packing, basis=basis)
    along = None if layout.shares is None else sparse.kron(layout.shares[:, None], triangle(n).unpacking.T, "csr")
    R, U = [layout.rows, sparse.csr_array((blocks.shape[0], n * n))], sparse.vstack([-layout.gram, blocks])
    return ConicForm.of(R, U, [(LINEAR, count), *segments], exact=face is None, along=along)


def beside_zeros(face: np.ndarray, zeros: FixedZeros) -> ConicForm:
    """Return P+N on a face, with the equations Pd = 0 for the fixed zeros d. Its variables are those of P+N."""
    n = len(face)
    shape = triangle(n)
    off = shape.scale > 1
    unpacking = shape.unpacking[:, off]
    is_forced = zeros.entries.ravel()[shape.upper[off]]
    identity = sparse.eye_array(int(off.sum()), format="csr")
    products = sparse.kron(sparse.eye_array(n, format="csr")[zeros.rows], zeros.directions.T, format="csr")
    basis = _product(face, null_basis(_product(zeros.directions.T, face)))
    block = _congruence(basis)
    R = [products, sparse.csr_array((len(is_forced), n * n)), block]
    U = sparse.vstack([-products @ unpacking, identity[is_forced], identity[~is_forced], -block @ unpacking])
    equations = products.shape[0] + int(is_forced.sum())
    segments = [(ZERO, equations), (LINEAR, int((~is_forced).sum())), (SEMIDEFINITE, block.shape[0])]
    return ConicForm.of(R, U, segments, exact=False)


def is_psd_plus_nonnegative(layout: Layout) -> bool:
    count, width = layout.gram.shape
    return layout.entries is not None and layout.shares is not None and count == width == layout.gram.nnz


def beside_psd(layout: Layout) -> ConicForm:
    """Return a cone whose sum with the PSD cone is that of the layout's. A block that P makes redundant is left out."""
    if not is_psd_plus_nonnegative(layout):
        return over_orthant(layout)
    return polyhedral(sparse.csr_array(triangle(layout.n).unpacking.T))


def over_domain(cone: ConeApproximation, domain: Domain, n: int, normals: np.ndarray | None = None) -> ConicForm:
    """M = P + G'SG + sum of tau R'JR + sym(G' Phi R) on the null space of H.

    P is PSD, S is in the inner cone, tau >= 0, and each row of Phi is in the Lorentz cone. With `normals`, P need
    be PSD only on their null space, and the variables are the same.
    """
    H = domain.matrices(n)[1]
    V, G, lorentz = on_null_space(domain, n)
    G = unit_rows(G)
    lorentz = [R / (np.abs(R).max(initial=0) or 1) for R in lorentz]
    if normals is not None:
        within = null_basis(_product(normals, V))
        V = _product(V, within)
        G = _product(G, within)
        lorentz = [_product(R, within) for R in lorentz]
    forms, cones, segments = [np.zeros((0, V.shape[1] ** 2))], [sparse.csr_array((0, 0))], list[Segment]()
    if len(G):
        inner, unpacking = beside_psd(layout_for(cone, len(G))), triangle(len(G)).unpacking
        forms += [unpacking.T @ sparse.kron(G, G), sparse.csr_array((inner.U.shape[1], V.shape[1] ** 2))]
        cones.append(sparse.hstack([inner.R @ unpacking, inner.U]))
        segments += inner.segments
    for R in lorentz:
        forms += [(2 * np.outer(R[0], R[0]) - R.T @ R).reshape(1, -1), np.kron(G, R)]
        cones.append(sparse.eye_array(1 + len(G) * len(R)))
        segments += [(LINEAR, 1), *[(LORENTZ if len(R) > 1 else LINEAR, len(R))] * len(G)]
    if not V.size:
        return polyhedral(sparse.csr_array((0, n * n)))
    taken = sparse.vstack([sparse.csr_array(form) for form in forms]) @ triangle(V.shape[1]).unpacking
    U = sparse.vstack([sparse.block_diag(cones), -taken.T])
    rows = [sparse.csr_array((U.shape[0] - taken.shape[1], n * n)), _congruence(V)]
    segments.append((SEMIDEFINITE, taken.shape[1]))
    return ConicForm.of(rows, U, segments, exact=not H.any() and normals is None, basis=V)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product without the entries that are only what rounding leaves of a 0."""
    product = left @ right
    sizes = np.abs(left).max(axis=1, initial=0)[:, None] * np.abs(right).max(axis=0, initial=0)
    return np.where(np.abs(product) > CANCELLED * sizes, product, 0)


def unit_rows(G: np.ndarray) -> np.ndarray:
    """Rows of very different sizes are brought to one, by powers of two."""
    G = G[G.any(axis=1)]
    exponents = np.frexp(np.abs(G).max(axis=1, initial=0))[1]
    return np.ldexp(G, np.where(np.abs(exponents) > 4, 1 - exponents, 0)[:, None])


def _congruence(V: np.ndarray) -> sparse.csr_array:
    """From vec(S) to the packed V'SV."""
    if not V.size:
        return sparse.csr_array((0, len(V) ** 2))
    return sparse.csr_array(
        triangle(V.shape[1]).unpacking.T @ sparse.kron(sparse.csr_array(V.T), sparse.csr_array(V.T))
    )
