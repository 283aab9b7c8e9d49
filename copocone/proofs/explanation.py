"""A verified certificate in words."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import fmpq

from copocone.contract import registry
from copocone.errors import CopoconeError
from copocone.exact.rational import nearest
from copocone.runtime.clock import Clock
from copocone.verifier.claims import KINDS
from copocone.verifier.exact_form import named_cone, proved_face, shifted_slack
from copocone.verifier.fields import Field
from copocone.verifier.work import limited_for

# A decomposition is written out up to this order, and this many squares.
LARGEST_ORDER = 11
MOST_SQUARES = 80

#: A polynomial by its monomials, each the sorted tuple of its variables.
Polynomial = dict[tuple[int, ...], fmpq]


def explanation(statement: str, content: dict[str, Any]) -> str:
    root = Field(content)
    kind = content["problem"]["kind"]
    inner, outer = _verified_sides(root)
    lines = [statement]
    for t, row in content["problem"].get("substitutions") or ():
        lines.append(f"Variable {t} is replaced by the row {row} that defines it, and stands as 0 in a point.")
    if kind == "program":
        return "\n".join([*lines, *_program(root["problem"], inner, outer, content["claim"])])
    if outer:
        lines += ["", *_point(kind, outer, content["claim"])]
    if inner:
        with limited_for(content):
            lines += ["", *_inner(kind, root["problem"], inner, content["claim"])]
    return "\n".join(lines)


def _verified_sides(root: Field) -> tuple[Field, Field]:
    """Return `inner` and `outer`. One that the claim does not need has not been verified, and counts as absent."""
    kind = root["problem"]["kind"].text()
    claim = root["claim"]
    if kind == "copositivity":
        needs_inner = claim["copositive"].value
        needs_outer = not needs_inner or claim["strictly"].value is False
    elif kind == "complete-positivity":
        needs_outer = claim["completely_positive"].value
        needs_inner = not needs_outer
    else:
        primal, dual = ("lower", "upper") if KINDS[kind](root["problem"]).maximise else ("upper", "lower")
        needs_inner = bool(claim["infeasible"] or claim[dual])
        needs_outer = bool(claim[primal])
    return root["inner"] if needs_inner else Field(None), root["outer"] if needs_outer else Field(None)


def _point(kind: str, outer: Field, claim: dict[str, Any]) -> Iterator[str]:
    if isinstance(outer.value, dict) and outer["point"]:
        point = _vector(outer["point"].vector())
        yield f"Feasible: a solution of the tight rows that is proved to lie next to {point}."
    elif isinstance(outer.value, dict):
        terms = list(zip(outer["weights"].vector(), outer["vectors"].entries(), strict=True))
        yield f"{'M' if kind == 'complete-positivity' else 'A feasible X'} is the sum of w vv' over {len(terms)} terms:"
        yield from (
            f"  w = {_number(weight)}, v = {_vector(vector.vector())}" for weight, vector in terms[:MOST_SQUARES]
        )
    elif kind == "copositivity":
        yield f"x'Mx {'= 0' if claim['copositive'] else '< 0'} at x = {_vector(outer.vector())}."
    else:
        what = {"clique": "vertices", "stable-set": "vertices", "qap": "locations"}.get(kind)
        yield f"Feasible: {f'the {what}, counted from 0,' if what else 'the point'} {_vector(outer.vector())}."


def _program(problem: Field, inner: Field, outer: Field, claim: dict[str, Any]) -> Iterator[str]:
    cones = [constraint["cone"].text() for constraint in problem["constraints"].entries()]
    if outer:
        yield ""
        yield "Feasible: the point"
        x = outer["x"].vector()
        for name, length in problem["variables"].value:
            yield f"  {name if name.isprintable() else repr(name)} = {_vector(x[:length])}"
            x = x[length:]
        yield from _memberships("The matrix", cones, outer)
    if inner:
        yield ""
        total = "a contradiction" if "infeasible" in claim else "the objective, less its bound"
        yield f"Multipliers in the dual cones combine the constraints to {total}."
        duals = {"copositive": "completely-positive", "completely-positive": "copositive"}
        yield from _memberships("The multiplier", [duals.get(cone, cone) for cone in cones], inner)


def _memberships(subject: str, cones: list[str], side: Field) -> Iterator[str]:
    for k, (cone, proof) in enumerate(zip(cones, side["memberships"].entries(), strict=True)):
        if proof:
            yield f"{subject} of constraint {k} is {cone.replace('-', ' ')}: {_membership(cone, proof)}."


def _membership(cone: str, proof: Field) -> str:
    if cone == "semidefinite":
        return f"it is {len(proof['weights'].value)} squares plus a diagonally dominant matrix"
    if cone == "completely-positive":
        return f"it is the sum of w vv' over {len(proof['weights'].value)} points v"
    if proof["squares"]:
        return "on its domain, it is a sum of squares plus products of the domain's inequalities"
    if not proof["copositive"]:
        return "it has no negative entry"
    rays = len(proof["rays"].optional_entries())
    rest = f"less {rays} multiples of matrices that are proved copositive, it" if rays else "it"
    if proof["copositive"]["method"].value == "cone":
        return f"{rest} is in the inner cone {named_cone(proof['copositive'])}"
    if proof["copositive"]["method"].value == "orbits":
        return f"{rest} is copositive by a sum of squares over the orbits of a group"
    if proof["copositive"]["method"].value == "slice":
        return f"{rest} is nonnegative on a slice of the orthant, by a tree of cases that the verifier replays"
    return f"{rest} passes a search that the verifier replays"


def _cases(steps: list[Any]) -> Iterator[str]:
    kinds = Counter(step[0] for step in steps)
    empty, cuts = kinds["empty"] + kinds["broken"], sum(len(step[1]["cuts"]) for step in steps if step[0] == "bound")
    yield "The verifier replays a tree of cases, and checks that its leaves cover the box."
    if kinds["bound"]:
        yield f"Leaves that multipliers and a sum of squares bound: {kinds['bound']}. Cuts in them: {cuts}."
    if empty:
        yield f"Leaves in which the rows allow no point, or no better one: {empty}."


def _inner(kind: str, problem: Field, inner: Field, claim: dict[str, Any]) -> Iterator[str]:
    if inner["branching"]:
        yield "Branch and bound, which the verifier replays, finds no larger set."
        return
    if inner["cases"]:
        yield from _cases(inner["cases"].value)
        return
    if kind == "copositivity":
        S, margin = problem["M"].symmetric() - inner["margin"].number(), inner["margin"].number()
        name = "S" if margin else "M"
        yield from [f"Let S = M - {_number(margin)} E."] * bool(margin)
    elif kind == "complete-positivity":
        S, name = inner["S"].symmetric(), "S"
        yield "This S has <S, M> < 0, though it is copositive:"
        yield from (f"  {_vector(row)}" for row in S[:LARGEST_ORDER])
    else:
        form, name = KINDS[kind](problem).form, "S"
        S, shift, patch = shifted_slack(
            form, form.C * ("infeasible" not in claim), inner, proved_face(form, inner["face"])
        )
        repair = f" + {_number(shift)} E" * bool(shift) + " + a small nonnegative patch" * bool(patch)
        repair += " + a matrix that vanishes on that face" * bool(inner["vanishing"])
        if inner["face"]:
            yield "Combinations of the constraints confine X to a face of the cone."
        start = "" if "infeasible" in claim else "C "
        yield f"Let S = {start}- sum y_i A_i{repair}, with y = {_vector(inner['y'].vector())}."
    proof = inner["copositive"]
    if proof["method"].value == "search":
        yield f"The search over supports, which the verifier replays, shows that {name} is copositive."
        if kind not in KINDS and (found := _small_decomposition(S)) is not None:
            yield "So does this identity."
            yield from _identity(name, S, Field(found))
    elif proof["method"].value == "slice":
        if proof["level"]:
            yield f"A quadratic program shows x'{name}x >= 0 on a slice that has a multiple of each possible x."
        else:
            yield "A slice that has a multiple of each possible x is empty."
        yield from _cases(proof["cases"].value)
    elif proof["method"].value == "orbits":
        yield _orbits(name, proof)
    else:
        yield from _identity(name, S, proof)


def _orbits(name: str, proof: Field) -> str:
    blocks = proof["blocks"].entries()
    squares = sum(len(block["squares"]["weights"].value) for block in blocks)
    return (
        f"In the mean over a group of permutations, (sum x)^{proof['r'].value} x'{name}x is at least a sum of "
        f"monomials times squares. Generators: {len(proof['generators'].value)}. Orbits of blocks: {len(blocks)}. "
        f"Squares: {squares}."
    )


def _small_decomposition(S: np.ndarray) -> dict[str, Any] | None:
    from copocone.proofs.inner_cone import decomposition_of

    for cone in (registry.cone("P+N"), registry.cone("K", 1)) if len(S) <= LARGEST_ORDER else ():
        try:
            if found := decomposition_of(S, cone, Clock(), boundary=True):
                return found[1]
        except CopoconeError:
            continue
    return None


def _identity(name: str, S: np.ndarray, proof: Field) -> Iterator[str]:
    cone, n, blocks = named_cone(proof), len(S), proof["blocks"].entries()
    squares = sum(len(block["weights"].value) for block in blocks)
    small = n <= LARGEST_ORDER and squares <= MOST_SQUARES and cone.r <= 3
    if proof["orders"]:
        yield f"Each diagonal block of {name} is in the inner cone {cone}, and no entry outside them is negative."
        return
    if not small or (meanings := cone.block_monomials(n)) is None:
        yield f"{name} is in the inner cone {cone}, by {squares} squares in {len(blocks)} blocks."
        return
    left: Polynomial = defaultdict(fmpq)
    for (i, j), value in np.ndenumerate(S):
        left[min(i, j), max(i, j)] += value
    for _ in range(cone.r):
        left = _times(left, {(i,): fmpq(1) for i in range(n)})
    terms = []
    for block, (multiplier, basis) in zip(blocks, meanings, strict=True):
        for weight, vector in zip(block["weights"].vector(), block["vectors"].rows(len(basis)), strict=True):
            if not vector.any():
                continue
            lead = max(vector, key=abs)
            root, front = dict(zip(basis, vector / lead, strict=True)), {multiplier: weight * lead**2}
            for monomial, value in _times(front, _times(root, root)).items():
                left[monomial] -= value
            terms.append(f"{_text(front)} ({_text(root)})^2".removeprefix("1 "))
    total = " + ".join(f"x{i + 1}" for i in range(n))
    yield (f"({total}){f'^{cone.r}' * (cone.r > 1)} " if cone.r else "") + f"x'{name}x ="
    terms += [_text(left)] * (any(left.values()) or not terms)
    yield from (f"  {'+' if k else ' '} {term}" for k, term in enumerate(terms))


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = defaultdict(fmpq)
    for a, u in first.items():
        for b, v in second.items():
            result[tuple(sorted(a + b))] += u * v
    return result


def _text(polynomial: Polynomial) -> str:
    text = ""
    for monomial, value in sorted(polynomial.items()):
        powers = [f"x{i + 1}{f'^{monomial.count(i)}' * (monomial.count(i) > 1)}" for i in sorted(set(monomial))]
        if value:
            words = [_number(abs(value))] * (abs(value) != 1 or not powers) + powers
            text += f" {'-' if value < 0 else '+'} {' '.join(words)}"
    return text.removeprefix(" + ").strip() or "0"


def _number(value: fmpq) -> str:
    """Exact if that is short. Otherwise six digits, marked with a tilde."""
    return str(value) if value.height_bits() <= 24 else f"~{nearest(value):.6g}"


def _vector(values: np.ndarray) -> str:
    return f"({', '.join([*map(_number, values[:40]), *['...'] * (len(values) > 40)])})"
