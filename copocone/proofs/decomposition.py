"""Rounding an engine's multipliers to fractions, and repairing what the rounding breaks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.lower import Lower
from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Layout
from copocone.contract.product import Product
from copocone.errors import CertificateError
from copocone.exact.rational import approximately, binary, exactly, nearest
from copocone.exact.writing import vanishing_data, written
from copocone.standard.faces import Face
from copocone.standard.presolve import Presolved
from copocone.verifier.exact_form import ExactForm, representation_of, residuals
from copocone.verifier.fields import Field
from copocone.verifier.proved_face import vanishing

# Each Gram factor keeps this many bits, nearly all that a float has.
BITS = 48
# On a face the dual optimum is approached only with a large multiple of B'B. Exact data allows any multiple; rounded
# data about the square root of the precision.
FACE_MULTIPLES = (2.0**64, 2.0**28)


def rounded_up(value: fmpq) -> fmpq:
    """A short fraction just above a nonnegative one."""
    return binary(math.nextafter(nearest(value), math.inf)) if value else fmpq(0)


def decompositions(form: ExactForm, C: np.ndarray, presolved: Presolved, lower: Lower) -> list[dict[str, Any]]:
    """Proofs that C - sum y_i A_i is in the bound's cone, once a shift or a patch is added."""
    cone = lower.cone
    assert cone is not None
    representation = representation_of(cone, form.n)
    layout, proofs = Layout(representation, form.n), []
    face = presolved.face
    is_on_face = lower.mixed is not None or lower.zero_weight > 0
    is_proved = is_on_face and face is not None and face.exact is not None
    for multiple in FACE_MULTIPLES if lower.mixed is not None else (0.0,):
        y, blocks = _rounded(form, presolved, lower, layout, multiple)
        copositive = {"method": "cone", "cone": cone.name, "r": cone.r, "blocks": blocks}
        if isinstance(cone, Product):
            copositive["orders"] = cone.orders
        proof, S = {"y": written(y), "copositive": copositive}, form.slack(C, y)
        if is_proved:
            assert face is not None and face.exact is not None
            proof["vanishing"] = _vanishing(face, lower.zero_weight, multiple, 1 / presolved.scaling.objective)
            S += vanishing(face.exact, Field(proof["vanishing"]))
        left = residuals(representation, S, Field(blocks))
        found = [{**proof, **repair} for repair in _repairs(form, layout, left, cone)]
        proofs += found
        if approximately(left).min(initial=0) * presolved.scaling.objective >= -lower.shift - 1e-11:
            break
    return proofs


def _vanishing(face: Face, zero_weight: float, multiple: float, unscale: float) -> dict[str, Any]:
    """The weight on the zeros of a proved face, and the multiple of B'B for its normals B."""
    assert face.exact is not None
    T = face.exact.normals * binary(multiple * unscale / 2)
    return vanishing_data(exactly(unscale * zero_weight * face.open_zeros), T)


def _rounded(
    form: ExactForm, presolved: Presolved, lower: Lower, layout: Layout, multiple: float
) -> tuple[np.ndarray, list[Any]]:
    unscale, y = 1 / presolved.scaling.objective, exactly(presolved.multipliers(lower.y))
    blocks: list[Any] = [None] * sum(len(group.members) for group in layout.groups)
    for group, factors in zip(layout.groups, lower.factors, strict=True):
        for member, L in zip(group.members.tolist(), factors, strict=True):
            unit = 2.0 ** (math.frexp(np.abs(L).max(initial=0.0))[1] - BITS)
            vectors = [column for column in np.round(L.T / unit).astype(np.int64).tolist() if any(column)]
            blocks[member] = {
                "weights": [written(binary(unit) ** 2 * binary(unscale))] * len(vectors),
                "vectors": vectors,
            }
    face = presolved.face
    if multiple and face is not None and lower.mixed is not None and layout.shares is not None:
        # With NM' = B'K', the block plus a B'B is (B' + K/a) a (B' + K/a)', less the negligible KK'/a.
        normals, combination = _exact_face(form, presolved, face)
        y = y - binary(multiple) * binary(unscale) * combination
        through = np.linalg.pinv(approximately(normals).T, rcond=1e-9) @ face.complement
        for block, M, share in zip(blocks, lower.mixed, layout.shares.tolist(), strict=True):
            a = binary(multiple) * binary(share)
            block["vectors"] += written(normals + exactly(through @ M.T) / a)
            block["weights"] += [written(a * binary(unscale))] * len(normals)
    return y, blocks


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


def _repairs(form: ExactForm, layout: Layout, left: np.ndarray, cone: ConeApproximation) -> list[dict[str, Any]]:
    """Ways to make the negative residuals good: a shift of all entries or, for an entrywise cone, a patch."""
    short = np.flatnonzero(left < 0)
    if (layout.masses[short] <= 0).any():
        raise CertificateError(f"the rows of {cone} that rounding breaks cannot be repaired by a multiple of E")
    amounts = [rounded_up(amount * (1 + fmpq(1, 2**40))) for amount in -left[short] / exactly(layout.masses[short])]
    repairs: list[dict[str, Any]] = [{"shift": written(max(amounts, default=fmpq(0)))}]
    if amounts and form.upper_bounds is not None and layout.entries is not None:
        patch: dict[tuple[int, int], fmpq] = {}
        for i, j, amount in zip(
            layout.entries[0][short].tolist(), layout.entries[1][short].tolist(), amounts, strict=True
        ):
            key = (min(i, j), max(i, j))
            patch[key] = max(amount, patch.get(key, amount))
        repairs.append({"patch": [[i, j, written(amount)] for (i, j), amount in patch.items()]})
    return repairs
