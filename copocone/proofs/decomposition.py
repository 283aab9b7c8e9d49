"""Rounding an engine's multipliers to fractions, and repairing what the rounding breaks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

from copocone.checks.lower import Lower
from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Layout
from copocone.contract.product import Product
from copocone.errors import CertificateError
from copocone.exact.faces import product
from copocone.exact.orbits import entry_orbits
from copocone.exact.rational import approximately, binary, exactly, nearest, weighted_squares
from copocone.exact.writing import vanishing_data, written
from copocone.standard.faces import Face
from copocone.standard.presolve import Presolved
from copocone.symmetry.block_orbits import ConeOrbits
from copocone.verifier.exact_form import ExactForm, representation_of, residuals
from copocone.verifier.fields import Field
from copocone.verifier.orbits import orbit_sums
from copocone.verifier.proved_face import vanishing

# Each Gram factor keeps this many bits, nearly all that a float has.
BITS = 48
# On a face the dual optimum is approached only with a large multiple of B'B. Exact data allows any multiple; rounded
# data about the square root of the precision.
FACE_MULTIPLES = (2.0**64, 2.0**28)
# On scaled data, a proof that loses no more than this to its rounding is good enough.
ROUNDING_LOSS = 1e-11


def rounded_up(value: fmpq) -> fmpq:
    """A short fraction just above a nonnegative one."""
    return binary(math.nextafter(nearest(value), math.inf)) if value else fmpq(0)


class _WholeCone:
    """The proof with every block of a cone. Its rows are the cone's."""

    def __init__(self, cone: ConeApproximation, n: int) -> None:
        self._cone = cone
        self._representation = representation_of(cone, n)
        self._layout = Layout(self._representation, n)
        #: The place of each block in the proof, in the order of a bound's factors.
        self.places = [member for group in self._layout.groups for member in group.members.tolist()]

    def shares(self) -> list[fmpq]:
        """Return the multiples of a matrix that, as the blocks, represent that matrix."""
        assert self._layout.shares is not None
        return list(exactly(self._layout.shares))

    def proof(self, blocks: list[Any]) -> dict[str, Any]:
        proof = {"method": "cone", "cone": self._cone.name, "r": self._cone.r, "blocks": blocks}
        return {**proof, "orders": self._cone.orders} if isinstance(self._cone, Product) else proof

    def rows(self, S: np.ndarray, proof: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return each row at S and the blocks of the proof, and at E."""
        return residuals(self._representation, S, Field(proof["blocks"])), exactly(self._layout.masses)

    def entries(self) -> Iterator[tuple[int, int, int]]:
        """Yield (row, i, j) for the entry that each row reads, if each reads only one."""
        if self._layout.entries is not None:
            yield from zip(itertools.count(), *(side.tolist() for side in self._layout.entries))


class _ByOrbits:
    """The proof with one block for each orbit. Its rows are the orbits of monomials."""

    def __init__(self, orbits: ConeOrbits) -> None:
        self._orbits = orbits
        self.places = list(range(len(orbits.blocks)))

    def shares(self) -> list[fmpq]:
        return [fmpq(block.size * _multinomial(block.monomial)) for block in self._orbits.blocks]

    def proof(self, blocks: list[Any]) -> dict[str, Any]:
        orbits = self._orbits
        listed = [
            {"monomial": block.monomial.tolist(), "basis": block.basis.tolist(), "squares": squares}
            for block, squares in zip(orbits.blocks, blocks, strict=True)
        ]
        generators = orbits.symmetry.generators.tolist()
        return {"method": "orbits", "r": orbits.tuples.degree - 2, "generators": generators, "blocks": listed}

    def rows(self, S: np.ndarray, proof: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        found = orbit_sums(S, Field(proof))
        return found.sums / found.sizes, np.full(len(found.sums), fmpq(1))

    def entries(self) -> Iterator[tuple[int, int, int]]:
        # The verifier finds the same classes, since they depend only on the generators.
        tuples = self._orbits.tuples
        if tuples.degree == 2:
            i, j = np.triu_indices(tuples.n)
            yield from zip(tuples.class_of([i, j]).tolist(), i.tolist(), j.tolist(), strict=True)


def _multinomial(monomial: np.ndarray) -> int:
    return math.factorial(len(monomial)) // math.prod(map(math.factorial, np.bincount(monomial).tolist()))


def decompositions(form: ExactForm, C: np.ndarray, presolved: Presolved, lower: Lower) -> list[dict[str, Any]]:
    """Proofs that C - sum y_i A_i is in the bound's cone, once a shift or a patch is added."""
    assert lower.cone is not None
    method = _WholeCone(lower.cone, form.n) if lower.orbits is None else _ByOrbits(lower.orbits)
    unscale = 1 / presolved.scaling.objective
    face = presolved.face
    is_on_face = lower.mixed is not None or lower.zero_weight > 0
    is_proved = is_on_face and face is not None and face.exact is not None
    normals = None if lower.mixed is None else _normals(form, presolved, lower.orbits)
    proofs = []
    for multiple in FACE_MULTIPLES if normals is not None else (0.0,):
        y = exactly(presolved.multipliers(lower.y))
        blocks = _squares(lower, method.places, unscale)
        if normals is not None:
            y = y - binary(multiple * unscale) * normals.combination
            _add_face(blocks, lower, presolved, normals, [binary(multiple) * share for share in method.shares()])
        if lower.orbits is not None:
            y = _orbit_means(y, lower.orbits.symmetry.constraint_orbits)
        proof = {"y": written(y), "copositive": method.proof(blocks)}
        S = form.slack(C, y)
        if is_proved:
            assert face is not None and face.exact is not None
            T = None if normals is None else normals.mixing * binary(multiple * unscale / 2)
            proof["vanishing"] = vanishing_data(exactly(unscale * lower.zero_weight * face.open_zeros), T)
            S += vanishing(face.exact, Field(proof["vanishing"]))
        left, masses = method.rows(S, proof["copositive"])
        proofs += [{**proof, **repair} for repair in _repairs(form, method, left, masses, lower.cone)]
        if approximately(left).min(initial=0) / unscale >= -lower.shift - ROUNDING_LOSS:
            break
    return proofs


def _orbit_means(y: np.ndarray, orbits: np.ndarray) -> np.ndarray:
    sums = np.full(orbits.max(initial=-1) + 1, fmpq(0))
    np.add.at(sums, orbits, y)
    return (sums / np.bincount(orbits).astype(object))[orbits]


def _squares(lower: Lower, places: list[int], unscale: float) -> list[Any]:
    """Return each block as a sum of squares of integer vectors."""
    blocks: list[Any] = [None] * len(places)
    for place, L in zip(places, itertools.chain(*lower.factors), strict=True):
        unit = 2.0 ** (math.frexp(np.abs(L).max(initial=0.0))[1] - BITS)
        vectors = [column for column in np.round(L.T / unit).astype(np.int64).tolist() if any(column)]
        blocks[place] = {"weights": [written(binary(unit) ** 2 * binary(unscale))] * len(vectors), "vectors": vectors}
    return blocks


class _Normals(NamedTuple):
    """The matrix V = B' Diag(weights) B, which vanishes on the face. B is `rows`.

    It is sum y_i A_i for y = `combination` or, on a proved face, the product of that face's normals with `mixing`.
    """

    rows: np.ndarray
    weights: np.ndarray
    combination: np.ndarray
    mixing: np.ndarray


def _normals(form: ExactForm, presolved: Presolved, orbits: ConeOrbits | None) -> _Normals:
    face = presolved.face
    assert face is not None
    B, combination = _exact_face(form, presolved, face)
    if orbits is not None and face.exact is None and form.equations is None:
        B = exactly(_invariant_normals(face, orbits.symmetry.generators))
    if face.exact is None or orbits is None:
        return _Normals(B, np.full(len(B), fmpq(1)), combination, B)
    # The projector onto the normals is invariant, which B'B need not be.
    inverse = fmpq_mat(product(B, B.T).tolist()).inv()
    gram = np.array(inverse.tolist(), dtype=object)
    squares = weighted_squares(gram)
    assert squares is not None
    weights, factors = (np.array(part, dtype=object) for part in squares)
    return _Normals(product(factors, B), weights, combination, product(gram, B))


def _invariant_normals(face: Face, generators: np.ndarray) -> np.ndarray:
    """Return the B for which B'B is the mean of the face's own over the group, as the mean of y gives it."""
    labels = np.unique(entry_orbits(generators), return_inverse=True)[1]
    sums = np.bincount(labels.ravel(), (face.normals.T @ face.normals).ravel())
    mean = (sums / np.bincount(labels.ravel()))[labels]
    values, vectors = np.linalg.eigh(face.complement.T @ mean @ face.complement)
    return (face.complement @ vectors * np.sqrt(np.maximum(values, 0))).T


def _add_face(blocks: list[Any], lower: Lower, presolved: Presolved, normals: _Normals, multiples: list[fmpq]) -> None:
    """Add each block's mixed part, and its multiple a of V.

    With NM' = B'K', a row b of B with the weight w gives aw (b + k / aw)^2, which has the negligible kk' / aw too.
    """
    assert presolved.face is not None and lower.mixed is not None
    through = np.linalg.pinv(approximately(normals.rows).T, rcond=1e-9) @ presolved.face.complement
    for block, M, multiple in zip(blocks, lower.mixed, multiples, strict=True):
        weights = normals.weights * multiple
        block["vectors"] += written(normals.rows + exactly(through @ M.T) / weights[:, None])
        block["weights"] += written(weights / binary(presolved.scaling.objective))


def _exact_face(form: ExactForm, presolved: Presolved, face: Face) -> tuple[np.ndarray, np.ndarray]:
    """B, and the y for which sum y_i A_i = B'B. A proved face needs no y, and a lift has its own. Otherwise the
    floats stand in for them.
    """
    if face.exact is not None:
        return face.exact.normals, np.full(len(form.b), fmpq(0))
    if face.combination is None:
        raise CertificateError("the face of X holds only up to the rounding of the data")
    if form.equations is None:
        return exactly(face.normals), exactly(presolved.multipliers(face.combination) * presolved.scaling.objective)
    B = form.equation_rows()
    units, y = exactly(np.ldexp(1.0, -np.frexp(np.abs(approximately(B)).max(axis=1))[1])), np.full(len(form.b), fmpq(0))
    y[0] = (units * B[:, 0]) @ (units * B[:, 0])
    y[1 : 2 * len(B) + 1] = np.column_stack([2 * B[:, 0] * units**2, units**2]).ravel()
    return B * units[:, None], y


def _repairs(
    form: ExactForm, method: _WholeCone | _ByOrbits, left: np.ndarray, masses: np.ndarray, cone: ConeApproximation
) -> list[dict[str, Any]]:
    """Ways to make the negative residuals good: a shift of all entries or, for an entrywise cone, a patch."""
    short = np.flatnonzero(left < 0).tolist()
    if (masses[short] <= 0).any():
        raise CertificateError(f"the rows of {cone} that rounding breaks cannot be repaired by a multiple of E")
    amounts = {row: rounded_up(-left[row] / masses[row] * (1 + fmpq(1, 2**40))) for row in short}
    repairs: list[dict[str, Any]] = [{"shift": written(max(amounts.values(), default=fmpq(0)))}]
    patch: dict[tuple[int, int], fmpq] = {}
    for row, i, j in method.entries() if amounts and form.upper_bounds is not None else ():
        if row in amounts:
            key = (min(i, j), max(i, j))
            patch[key] = max(amounts[row], patch.get(key, amounts[row]))
    if patch:
        repairs.append({"patch": [[i, j, written(amount)] for (i, j), amount in patch.items()]})
    return repairs
