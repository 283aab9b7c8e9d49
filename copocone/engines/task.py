"""What every engine is given, and what it gives back."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from copocone.checks.evidence import Verdict
from copocone.checks.lower import Lower, lower_within_rounding, priced_lower, safe_lower
from copocone.checks.upper import Upper, safe_upper_with_blocks
from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import Layout
from copocone.contract.sizes import size_of
from copocone.engines import time_estimates
from copocone.modelling.conic import Conic
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.general.cone_program import Answer
from copocone.standard.prior_bounds import PriorBounds
from copocone.symmetry.layout import OrbitLayout

# Without a bounded envelope, a ray of multipliers proves only that X would need a mass of b'y / t.
# From this multiple of the typical mass on, the ray goes to the gate.
IMPLAUSIBLE_MASS = 1e9
# Without a bounded envelope, an engine estimates the worth of its residual at this multiple of the iterate's mass.
MASS_HEADROOM = 4.0
NEARLY_CONVERGED = 1e-3
# On scaled data, a value below this is wanted to an absolute accuracy, unless the recorder knows better.
USUAL_FLOOR = 1e-2


class Unsuited(Exception):
    """The engine cannot handle this cone; another may."""


class Recorder(Protocol):
    """Where an engine reports bounds as it finds them, so that an interruption loses nothing."""

    @property
    def lower_value(self) -> float: ...

    @property
    def upper_value(self) -> float: ...

    @property
    def floor(self) -> float:
        """Below this, a value is wanted to an absolute accuracy rather than a relative one."""

    def offer_lower(self, lower: Lower) -> None: ...

    def offer_upper(self, upper: Upper) -> None: ...

    def offer_weights(self, rows: sparse.csr_array, w: np.ndarray) -> None:
        """Nearly feasible weights on the rows of a polyhedral outer cone."""

    def prove_infeasible(self, ray: Lower) -> bool:
        """Whether the ray passes the gate."""

    def prove_unbounded(self, verdict: Verdict) -> None: ...


class Discard:
    """A recorder for a task whose outcome alone is wanted."""

    lower_value, upper_value, floor = -math.inf, math.inf, USUAL_FLOOR

    def _ignore(self, *_: object, **__: object) -> None:
        pass

    offer_lower = offer_upper = offer_weights = prove_unbounded = _ignore

    def prove_infeasible(self, ray: Lower) -> bool:
        return True


@dataclass
class Outcome:
    """An engine's running account. It is filled in as the engine goes, so that it survives a time limit.

    `status` is 'optimal', 'infeasible' or 'unbounded' for the relaxation, 'not_converged', 'iteration_limit',
    or what stopped the engine. X and y are its last iterate and `lower` is its best bound. Row generation
    resumes from `rows`, and the splitting from `state`.
    """

    status: str = "not_converged"
    engine: str = "none"
    iterations: int = 0
    X: np.ndarray | None = None
    y: np.ndarray | None = None
    lower: Lower | None = None
    rows: sparse.csr_array | None = None
    state: tuple[np.ndarray, float] | None = None
    #: What a symmetry has reduced the relaxation to, in words.
    symmetry: str | None = None


@dataclass(eq=False)
class Task:
    """One relaxation to solve: a scaled standard form over one cone.

    The value is wanted to `tol`, relative to the larger of itself and `floor`. `patience` stretches the
    work after which an engine settles for less, and a lower bound of `cutoff` is enough. `warm` is the outcome of an
    earlier run on the same cone, and `guide` that of the inner side, which an outer cone may follow.
    """

    form: StandardForm
    cone: ConeApproximation
    recorder: Recorder
    prior_bounds: PriorBounds = field(default_factory=PriorBounds)
    known_face: Face | None = None
    tol: float = 1e-6
    clock: Clock = field(default_factory=Clock)
    max_iterations: int | None = None
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    patience: float = 1.0
    cutoff: float = math.inf
    warm: Outcome | None = None
    guide: Outcome | None = None
    outcome: Outcome = field(default_factory=Outcome)
    #: The cone reduced by the form's symmetry, if that is to be solved in its place.
    reduced: OrbitLayout | None = None

    @cached_property
    def layout(self) -> Layout:
        return self.reduced or Layout.of(self.cone, self.form.n)

    @property
    def pass_seconds(self) -> float:
        """The predicted time of one safe bound."""
        if self.reduced is None:
            return time_estimates.pass_seconds(size_of(self.cone, self.form.n))
        return time_estimates.pass_seconds(self.reduced.size) + time_estimates.PASSING * self.reduced.full_entries

    @cached_property
    def face(self) -> Face | None:
        """The face, if this cone's blocks inherit it."""
        face = self.known_face
        usable = face is not None and face.basis.size and self.inner and self.layout.shares is not None
        return face if usable else None

    @property
    def inner(self) -> bool:
        return self.cone.side == "inner"

    @property
    def floor(self) -> float:
        return self.recorder.floor

    def accuracy(self, value: float) -> float:
        """The absolute error that is allowed at this value."""
        return self.tol * max(abs(value), self.floor)

    def closed(self, lower: float, upper: float) -> bool:
        return math.isfinite(upper - lower) and upper - lower <= 0.9 * self.accuracy(upper)

    def likely_mass(self, X: np.ndarray) -> float:
        return MASS_HEADROOM * max(float(np.abs(X).sum()), self.prior_bounds.typical, 1.0)

    @property
    def implausible_mass(self) -> float:
        return IMPLAUSIBLE_MASS * max(self.prior_bounds.typical, 1.0)

    def submit_multipliers(self, y: np.ndarray, blocks: np.ndarray, converged_to: np.ndarray | None) -> float:
        """Record the bound from an inner relaxation's multipliers, and return what they are worth.

        Without a bounded envelope, a residual is estimated at the X to which the engine has converged, if it has.
        """
        mass = math.inf if converged_to is None else self.likely_mass(converged_to)
        lower = safe_lower(self.form, self.cone, self.layout, self.prior_bounds, self.face, y, blocks, mass)
        if self.face is not None and self.face.is_rounded:
            if lower.safe:
                self.recorder.offer_lower(lower)
            lower = lower_within_rounding(
                self.form, self.cone, self.layout, self.prior_bounds, self.face, y, blocks, mass
            )
        estimate = lower.value if lower.safe or math.isfinite(lower.value) else lower.objective - lower.shift * mass
        is_estimate = not lower.safe and math.isinf(self.prior_bounds.mass_below(lower.objective))
        if is_estimate and not abs(lower.objective - estimate) <= NEARLY_CONVERGED * max(abs(estimate), self.floor):
            lower, estimate = replace(lower, value=-math.inf), -math.inf
        self.submit(lower)
        return estimate

    def submit(self, lower: Lower) -> None:
        best = self.outcome.lower
        if best is None or lower.value >= best.value:
            self.outcome.lower = lower
        self.recorder.offer_lower(lower)

    def submit_ray(self, y: np.ndarray, blocks: np.ndarray) -> bool:
        """Whether these multipliers prove that no X is feasible."""
        form = self.form.feasibility
        prior_bounds = replace(self.prior_bounds, level_sets=None)
        ray = priced_lower(form, self.cone, self.layout, prior_bounds, self.face, y, blocks, self.implausible_mass)
        return ray.value > 0 and self.recorder.prove_infeasible(ray)

    def submit_answer(self, conic: Conic, answer: Answer) -> None:
        self.outcome.iterations += answer.iterations
        if answer.x is not None and answer.y is not None:
            self.submit_solution(answer.status, answer.x, *conic.read(answer.y))
        if answer.status == "time_limit":
            raise OutOfTime

    def submit_solution(self, status: str, w: np.ndarray, y: np.ndarray, blocks: np.ndarray) -> None:
        """Record the end of a general conic solver's run, on whichever side the cone is."""
        outcome, layout = self.outcome, self.layout
        outcome.status = status
        if status == "infeasible":
            if self.inner and not self.submit_ray(y, blocks):
                outcome.status = "not_converged"
        elif status != "unbounded":
            outcome.X, outcome.y = layout.matrix(w), y
            if self.inner:
                estimate = self.submit_multipliers(y, blocks, outcome.X if status == "optimal" else None)
                value = float(np.vdot(self.form.C, outcome.X))
                if status == "optimal" and not abs(value - estimate) <= 20 * self.accuracy(value):
                    outcome.status = "not_converged"
            elif not layout.groups:
                self.recorder.offer_weights(layout.rows, w)
            elif upper := safe_upper_with_blocks(self.form, layout, w):
                self.recorder.offer_upper(upper)
