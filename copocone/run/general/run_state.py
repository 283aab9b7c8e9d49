"""What the two sides of a run on a general form share, and keep from one solve to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from copocone.run.general.program_bounds import ProgramBounds
from copocone.run.general.side import Role, Side
from copocone.run.options import Options
from copocone.standard.general.cone_program import Answer
from copocone.standard.general.constraint_faces import ConstraintFace


class Iterate(NamedTuple):
    """The entries and the multipliers of the form's rows. They are NaN where a solver has said nothing."""

    entries: np.ndarray
    multipliers: np.ndarray

    @staticmethod
    def of(side: Side, answer: Answer) -> Iterate:
        """A ray has no constant part, and says nothing of the other side."""
        form = side.form
        entries = multipliers = np.full(len(form.b), np.nan)
        if answer.x is not None and answer.status != "infeasible":
            entries = form.A @ answer.x[: len(form.c)] + (0 if answer.status == "unbounded" else form.b)
        if answer.y is not None and answer.status != "unbounded":
            multipliers = side.multipliers(answer.y)
        return Iterate(entries, multipliers)


@dataclass(eq=False)
class RunState:
    """What the sides of one run share. `iterates` holds the last of each side that passed the gate.

    `variables` holds its z, and `sides` each side with its adaptive rows, from which a later solve goes on.
    """

    best: ProgramBounds
    options: Options
    rng: np.random.Generator
    faces: list[ConstraintFace | None] = field(default_factory=list)
    iterates: dict[Role, Iterate] = field(default_factory=dict)
    variables: dict[Role, np.ndarray] = field(default_factory=dict)
    sides: dict[Role, Side] = field(default_factory=dict)
    #: The iterate of the other side from which each side's adaptive cone was last seeded.
    seeds: dict[Role, Iterate] = field(default_factory=dict)
    #: Whether the other side will grow too. Rounds then end once they gain little beside the gap.
    alternates: bool = False

    @property
    def provable(self) -> bool:
        """Whether the presolved form has exactly the user's points, so that a proof about it counts."""
        reading = self.best.reading
        return self.best.presolve.exact and not reading.converted and not reading.unread
