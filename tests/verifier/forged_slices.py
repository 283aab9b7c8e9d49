"""Forged proofs by a slice: whatever the verifier accepts must hold at every point of a grid.

The forger states the true slice of a face, usually spoils one part of it, and claims the strongest bound that passes.
`python tests/verifier/forged_slices.py FIRST COUNT` forges one certificate for each seed and prints a tally.
"""

import json
import random
import sys
from collections import Counter
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from itertools import combinations_with_replacement, product

import forged_steps
import numpy as np
from flint import fmpq
from forged_multipliers import texts
from forged_steps import first_accepted
from tiny_families import dense, meets
from tiny_programs import Tiny, random_triangle

import copocone as cc
from copocone.proofs.certificate import certificate_of
from copocone.verifier import steps
from copocone.verifier.claims import KINDS
from copocone.verifier.exact_form import proved_face
from copocone.verifier.fields import Field
from copocone.verifier.lagrangian import Lagrangian, matrix_of
from copocone.verifier.stated_program import StatedProgram
from copocone.verifier.work import Tally

SEEDS_PER_PROBLEM = 8


def upper_triangle(M):
    return [[i, j, M[i, j]] for i, j in combinations_with_replacement(range(len(M)), 2) if M[i, j]]


class TinyFace(Tiny):
    """A quadratic over a face of the simplex. `face` holds the steps that prove its normals and its zeros."""

    def __init__(self, rng):
        n = rng.choice([2, 3, 3])
        C = dense(random_triangle(rng, n, 0.8), n) + rng.choice([0, 3, 6]) * np.eye(n, dtype=int)
        kind = rng.choice(["cop", "all-quadratic"])
        A = []
        self.face = []
        first = 0 if kind == "cop" else 1
        if kind == "cop":
            A.append(upper_triangle(np.ones((n, n), dtype=object)))
        for _ in range(rng.choice([0, 1, 1, 2, 3])):
            step = {"y": [[first + len(A), -1]]}
            if rng.random() < 0.5:
                normal = np.array([rng.randint(-2, 2) for _ in range(n)], dtype=object)
                A.append(upper_triangle(np.outer(normal, normal)))
                step["squares"] = {"weights": [1], "vectors": [normal.tolist()]}
            else:
                A.append([[*sorted(rng.choices(range(n), k=2)), 1]])
            self.face.append(step)
        self.data = {"kind": kind, "A": A, "b": [0] * len(A), "senses": ["=="] * len(A)}
        self.data["sense"] = rng.choice(["min", "max"])
        # Either kind minimises C, and states the negated objective for a maximum.
        if kind == "cop":
            self.data["C"] = C.tolist()
            self.data["b"][0] = 1
        else:
            self.data |= {"Q": (self.sign * C).tolist(), "c": [0] * n}
        grid = (np.array(x, dtype=object) for x in product(range(5), repeat=n) if any(x))
        points = (x for x in grid if meets(self.data, x, Fraction(1, sum(x) ** 2)))
        self.values = [self.sign * Fraction(x @ C @ x, sum(x) ** 2) for x in points]


@lru_cache(maxsize=1)
def tiny_face(number):
    return TinyFace(random.Random(f"face {number}"))


def row_of(coefficients, sides):
    return {"terms": [[j, str(a)] for j, a in enumerate(coefficients) if a], "range": sides}


def true_slice(rng, C, face):
    """Return a proof that has no cases yet, with the program over the slice e'x = 1 of the face."""
    n = len(C)
    units = np.array([fmpq(rng.choice([1, 1, 1, 2]), rng.choice([1, 1, 2])) for _ in range(n)])
    scale = rng.choice([1, 1, 2])
    side = rng.choice([1, 1, 3])
    positive = [rng.choice([0, 0, 1]) for _ in face.normals]
    normals = face.normals * units
    last = side * (units - sum(t * normal for t, normal in zip(positive, normals, strict=True)))
    program = {
        "kind": "qp",
        "Q": [[i, j, str(a)] for i, j, a in upper_triangle(scale * C * np.outer(units, units))],
        "c": [0] * n,
        "constant": rng.choice([0, 0, 1, "-1/3"]),
        "sense": "min",
        "rows": [*(row_of(normal, [0, 0]) for normal in normals), row_of(last, [side, side])],
        "ranges": [[0, None] for _ in range(n)],
        "integer": [],
        "pairs": np.argwhere(np.triu(face.zeros)).tolist(),
    }
    return {"method": "slice", "units": texts(units), "positive": positive, "scale": scale, "program": program}


def spoil(rng, proof):
    """Change one part of the proof, whether or not that is sound."""
    program = proof["program"]
    n = len(program["c"])
    j = rng.randrange(n)
    row = [rng.randint(-1, 2) for _ in range(n)]
    match rng.randrange(13):
        case 0:
            program["rows"].insert(0, row_of(row, [0, 0]))
        case 1:
            program["rows"][0]["range"] = rng.choice([[1, 1], [-1, -1], [1, None]])
        case 2:
            program["rows"][-1]["range"] = rng.choice([[2, 1], [1, 2], [-1, -1], [1, "1/2"]])
        case 3:
            program["rows"][-1] = row_of(row, [1, 1])
        case 4:
            program["pairs"].insert(0, [j, rng.randrange(n)])
        case 5:
            program["ranges"][j] = rng.choice([[0, 0], [0, "1/4"], ["1/2", None], [1, None]])
        case 6 | 7:
            program["integer"] = [j]
            program["ranges"][j] = [0, 1]
        case 8:
            program["c"][j] = 4
        case 9:
            proof["units"][j] = rng.choice([0, -1])
        case 10:
            proof["scale"] = rng.choice([0, -1])
        case 11:
            program["curved"] = [{"P": [], "q": [[j, 1]], "range": [9, None]}]


def upper_bounds(state):
    """Take the tightest upper bound that one row gives each variable, and return the steps."""
    taken = []
    for _, j in product(range(2), range(len(state.box))):
        rows = [(i, row[j]) for i, row in enumerate(state.rows) if row.get(j)]
        claims = [["rows", j, "upper", v, [[i, str(1 / a)]]] for v in (0, 1, 2, 4, 16) for i, a in rows]
        if step := first_accepted(lambda step: steps.take(state, Field(step)), claims):
            taken.append(step)
    return taken


def strong_cases(state, depth=2):
    """Return cases that branch on the integers and the first pair, and bound each leaf by its equations."""
    n = len(state.box)
    m = len(state.rows)
    farkas = (["empty", list(map(list, enumerate(y)))] for y in product((0, 1, -1), repeat=m))
    closing = [*farkas, ["broken", 0]]
    if step := first_accepted(lambda step: steps._leaf(state, None, Field(step), Tally("step")), closing):
        return [step]
    splits = [["split", j, 0] for j in state.integer if state.box[j] == (0, 1)]
    splits += [["pair", k] for k, pair in enumerate(state.pairs) if all(state.box[j] != (0, 0) for j in pair)]
    if splits and depth:
        branches = steps._branches(state, splits[0][0], Field(splits[0]).entries()[1:])
        return [splits[0], *(step for branch in branches for step in strong_cases(branch, depth - 1))]
    shared = {"coordinates": list(range(n)), "rows": list(range(m)), "unit": 0, "diagonal": [0] * n}
    shared |= {"cuts": [], "pairs": [], "curved": []}
    leaves = []
    for shift in (0, 2, 50):
        with suppress(cc.CertificateError):
            multipliers = {**shared, "shift": shift}
            leaves.append((Lagrangian(state, matrix_of(state.objective, n), Field(multipliers)).value, multipliers))
    if not leaves:
        raise cc.CertificateError("a case stays open")
    value, multipliers = max(leaves, key=lambda leaf: leaf[0])
    return [["bound", multipliers, str(value)]]


def add_cases(rng, proof):
    """Give the proof a presolve and cases, and the level that they show unless they are all empty."""
    program = proof["program"]
    stated = StatedProgram(Field(program))
    program["presolve"] = upper_bounds(stated.root) + forged_steps.narrow(rng, stated.root, rng.choice([0, 0, 2]))
    if rng.random() < 0.2:
        program["presolve"] += forged_steps.under_cutoff(rng, stated.root, rng.randint(-2, 6))
        program["divisor"] = rng.choice([1, 3, 100])
    state = stated.root.case(0, (None, None))
    proof["cases"] = forged_steps.cases(rng, state, 1) if rng.random() < 0.2 else strong_cases(state)
    if steps.minimum_over_cases(stated.root, Field(proof["cases"])) is None or rng.random() < 0.1:
        del proof["scale"]
    else:
        proof["level"] = str(stated.bound_by_cases(Field(proof["cases"])) + rng.choice([0] * 9 + [2]))


def forge(seed):
    """Return a tiny problem and the strongest certificate about it that verifies, or None."""
    rng = random.Random(seed)
    tiny = tiny_face(seed // SEEDS_PER_PROBLEM)
    form = KINDS[tiny.data["kind"]](Field(tiny.data)).form
    proof = true_slice(rng, form.C, proved_face(form, Field(tiny.face)))
    spoil(rng, proof)
    try:
        add_cases(rng, proof)
    except cc.CertificateError:
        return tiny, None

    def certificate(claim, value):
        inner = {"y": [str(value)] + [0] * (len(form.b) - 1), "face": tiny.face, "copositive": proof}
        return certificate_of(tiny.data, claim, inner)

    if "level" not in proof:
        return tiny, first_accepted(cc.verify, [certificate({"infeasible": True}, 1)])
    shown = (Fraction(proof["level"]) - Fraction(proof["program"]["constant"])) / (proof["scale"] or 1)
    side = "lower" if tiny.sign > 0 else "upper"
    values = [100, shown + 1, shown, shown - 1, shown - 4, shown - 20]
    return tiny, first_accepted(cc.verify, (certificate({side: str(tiny.sign * v)}, v) for v in values))


def false_certificates(seeds, tally):
    """Yield each seed whose certificate verifies and is false, with its content, and count in the tally."""
    for seed in seeds:
        tiny, certificate = forge(seed)
        if certificate is None:
            tally["no claim passes"] += 1
            continue
        content = certificate.content
        program = content["inner"]["copositive"]["program"]
        tally.update(["verified", tiny.data["kind"], *content["claim"]])
        tally.update(name for name in ("integer", "pairs", "divisor") if program.get(name))
        if not tiny.is_true(content):
            tally["false"] += 1
            yield seed, content


def main(first, count):
    tally = Counter(false=0)
    for seed, content in false_certificates(range(first, first + count), tally):
        print(f"seed {seed} proves a false statement: {json.dumps(content)}", flush=True)
    for name, times in sorted(tally.items()):
        print(f"{times:8} {name}")
    return 1 if tally["false"] else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
