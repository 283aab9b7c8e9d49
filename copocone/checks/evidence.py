"""What comes out of the gate: bounds, feasible points and verdicts, each marked safe or not."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from copocone.checks.safety import Safe

NOT_SAFE = Safe(False)


@dataclass(frozen=True, eq=False)
class Bound:
    """A checked bound on an optimum. One that is not safe holds to a solver's tolerance."""

    value: float
    safe: Safe


@dataclass(frozen=True, eq=False)
class Checked(Bound):
    """A bound with the vector behind it: a feasible point, or multipliers. `proof` is for a certificate."""

    vector: np.ndarray
    proof: Any = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Solution(Bound):
    """A feasible point x of the user's problem, whose `value` is in the user's units and rounded to the safe side.

    `point` is the v >= 0 for which X = vv' is feasible in the standard form. `own` is the point in the family's own
    variables, where x shows it in other terms. `proof` is the gate's proof of feasibility, for a certificate.
    """

    x: np.ndarray
    point: np.ndarray
    own: np.ndarray | None = None
    proof: Any = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """A checked finding that the problem is 'infeasible' or 'unbounded'. A certificate is made from its `proof`."""

    status: str
    safe: Safe
    proof: Any = None


@dataclass(frozen=True)
class Doubt:
    """A solver's word that the problem is 'infeasible' or 'unbounded', which no check has confirmed."""

    status: str


def both(first: Safe, second: Safe) -> Safe:
    """The mark of a value that rests on two others."""
    return Safe(first and second)


def outward(value: float, error: float, maximise: bool) -> float:
    """The objective of a feasible point, known up to `error`, moved to its worse side."""
    if not error:
        return value
    return math.nextafter(value - error, -math.inf) if maximise else math.nextafter(value + error, math.inf)
