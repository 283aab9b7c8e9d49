"""Forged proofs by multipliers on a standard form: faces, vanishing matrices, patches, shifts and masses."""

import numpy as np
from flint import fmpq
from forged_steps import SMALL, first_accepted

from copocone.exact.rational import weighted_squares
from copocone.verifier.exact_form import check_copositive, proved_face, shifted_slack
from copocone.verifier.fields import Field
from copocone.verifier.matrices import filled
from copocone.verifier.proved_face import vanishing as checked_vanishing

SEARCH = {"method": "search"}
#: The search takes too long on larger matrices, which are shifted until no entry is negative.
LARGEST_SEARCHED = 4


def texts(values):
    return [str(value) for value in values]


def signed(rng, form, share):
    """Return multipliers, of which a few have the wrong sign."""
    y = [Field(rng.choice(SMALL)).number() if rng.random() < share else fmpq(0) for _ in form.b]
    is_careful = rng.random() < 0.9
    return [abs(value) * sign if sign and is_careful else value for value, sign in zip(y, form.signs, strict=True)]


def vanishing(rng, face):
    """Return an extreme matrix that the verifier accepts as vanishing on the face."""
    mixed = [[rng.choice([0, *SMALL]) for _ in range(len(face.zeros))] for _ in face.normals]
    entries = [[i, j, rng.choice([-1, 9, 9])] for i, j in np.argwhere(np.triu(face.zeros)).tolist()]
    distance = [*sorted(rng.randrange(len(face.zeros)) for _ in range(2)), 9]
    candidates = [{"entries": [*entries, distance], "mixed": mixed}, {"entries": entries, "mixed": mixed}]
    return first_accepted(lambda data: checked_vanishing(face, Field(data)), candidates)


def face_steps(rng, form):
    """Return steps of a facial reduction, each with as many squares as pass."""
    taken = []
    for _ in range(rng.randint(1, 2)):
        y = [fmpq(0)] * len(form.b)
        homogeneous = [i for i, side in enumerate(form.b) if not side]
        y[rng.choice(homogeneous or range(len(y)))] = fmpq(rng.choice([-1, -1, -1, 1]))
        if form.equations and rng.random() < 0.5:
            # These three constraints of a lift sum to the square of its first equation.
            y = [-form.b[2], 2 * form.b[1], fmpq(-1)] + [fmpq(0)] * (len(y) - 3)
        step = {"y": [[i, str(value)] for i, value in enumerate(y) if value]}
        distance = [rng.randint(-1, 1) for _ in range(form.n)]
        weights, vectors = weighted_squares(form.slack(filled(form.n, 0), y)) or ([], [])
        squares = {"weights": [*texts(weights), rng.randint(0, 1)], "vectors": [*map(texts, vectors), distance]}
        candidates = [{**step, "squares": squares}, step]
        if taken:
            V = vanishing(rng, proved_face(form, Field(taken)))
            candidates.insert(0, {**candidates[0], "vanishing": V})
        found = first_accepted(lambda steps: proved_face(form, Field(steps)), ([*taken, c] for c in candidates))
        taken = found or taken
    return taken


def with_least_shift(S, proof):
    """Return the proof with nearly the least shift that makes S copositive."""
    enough = max(-min(S.flat), fmpq(0))
    needed = max(-min(S.diagonal()), fmpq(0))
    if len(S) > LARGEST_SEARCHED or needed == enough:
        return {**proof, "shift": str(enough), "copositive": {"method": "cone", "cone": "I", "r": 0, "blocks": []}}
    shifts = [needed, (2 * needed + enough) / 3, enough]
    shift = first_accepted(lambda shift: check_copositive(S + shift, Field(SEARCH)), shifts)
    return {**proof, "shift": str(shift), "copositive": SEARCH}


def shifted(rng, form, C, face, *, may_patch):
    proof = {"y": texts(signed(rng, form, min(0.8, 3 / len(form.b))))}
    if face.zeros.any() or len(face.normals):
        proof["vanishing"] = vanishing(rng, face)
    S = shifted_slack(form, C, Field(proof), face)[0]
    if may_patch and rng.random() < (0.4 if form.upper_bounds else 0.02):
        places = np.argwhere(np.triu(S < 0)).tolist()
        proof["patch"] = [[i, j, str(-S[i, j])] for i, j in places if rng.random() < 0.9]
        S = shifted_slack(form, C, Field(proof), face)[0]
    return with_least_shift(S, proof)


def mass(rng, form, C, face):
    """Return a proof of a bound on <E, X>, or None if none is found."""
    for _ in range(2):
        slope = rng.choice([0, 0, 1, 3])
        proof = shifted(rng, form, slope * C + filled(form.n, -1), face, may_patch=False)
        if Field(proof["shift"]).number() < 1:
            return {**proof, "slope": slope} if slope else proof
    return None


def by_multipliers(rng, form, C):
    """Return a proof of a lower bound on <C, X>."""
    steps = face_steps(rng, form) if rng.random() < 0.35 else []
    face = proved_face(form, Field(steps))
    proof = shifted(rng, form, C, face, may_patch=True)
    if steps:
        proof["face"] = steps
    wants_mass = proof["shift"] != "0" and (form.mass is None or rng.random() < 0.1)
    if wants_mass and (found := mass(rng, form, C, face)):
        proof["mass"] = found
    return proof
