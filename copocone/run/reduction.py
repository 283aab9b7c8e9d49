"""The reductions that a run applies to a standard form before any engine sees it."""

from __future__ import annotations

from dataclasses import replace

from copocone.checks.faces import face_of
from copocone.run.family import Family, Plain
from copocone.runtime import threads
from copocone.runtime.clock import Clock
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.presolve import Presolved

# The search for a face gets this share of the time.
FACE_SHARE = 0.4


def reduced(form: StandardForm, family: Family, clock: Clock, *, scale_free: bool) -> Presolved:
    """The form scaled, without its dependent rows, and with its face.

    A family has chosen its own units. A plain program gets new ones if its cones are `scale_free`.
    """
    is_plain = isinstance(family, Plain)
    known = family.presolved if isinstance(family, Plain) else None
    if known is not None and (scale_free or (known.scaling.units == 1).all()):
        return known
    prior_bounds, face = family.structure()
    presolved = Presolved.of(form, prior_bounds, face, balance=scale_free and is_plain)
    if face is not None or prior_bounds is not None or presolved.conflict is not None:
        return presolved
    with threads.blas(1):
        return replace(presolved, face=face_of(presolved.form, clock.share(FACE_SHARE).check))


def stated_face(form: StandardForm, family: Family) -> Face | None:
    """The face in the form's own units, for a relaxation that the user solves."""
    return family.structure()[1] or reduced(form, family, Clock(), scale_free=False).face
