"""A bound on the mass <E, X> that the constraints do not show at a glance, from a relaxation.

A bound on slope * <C, X> - <E, X> limits the mass. With the slope 0, that holds for every feasible X. With a positive
slope it holds on each level set of the objective, which is enough for a safe bound. Such a slope exists exactly if the
dual has an interior point.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from copocone.checks.mass import MassProof
from copocone.contract import registry
from copocone.engines.task import Discard, Outcome, Task
from copocone.errors import CopoconeError
from copocone.run import choice
from copocone.run.family import usual_size
from copocone.run.symmetric import Plan, Reducer
from copocone.runtime.clock import Clock
from copocone.standard.form import EPS
from copocone.standard.presolve import Presolved

log = logging.getLogger(__name__)

# A bound on the mass only multiplies residuals, so a rough one will do.
MASS_TOLERANCE = 1e-3
MASS_ITERATIONS = 1500
# The splitting stops after this many, if its bound is within this factor of the mass of its iterate.
FIRST_ITERATIONS = 100
ROUGH_FACTOR = 4.0
# An interior point of the dual is sought at these depths in turn, each a share of a usual entry of C.
DUAL_INTERIOR_DEPTHS = (2.0**-7, 2.0**-17)


def mass_proof(
    presolved: Presolved, clock: Clock, cones: Sequence[object] = ("P+N",), reducer: Reducer | None = None
) -> MassProof | None:
    """The proof of a bound on the mass of every feasible X, if one of the cones gives one."""
    # X_jj is free to grow unless some constraint holds it.
    if not abs(presolved.form.diagonals).sum(axis=0).all():
        return None
    return _proof(presolved, clock, cones, 0.0, MASS_TOLERANCE, reducer)


def level_set_proof(
    presolved: Presolved, clock: Clock, cones: Sequence[object], value: float, reducer: Reducer
) -> MassProof | None:
    """The proof of a bound on the mass of each level set. `value` is about the optimum of the relaxation."""
    usual = float(np.exp2(np.floor(np.log2(usual_size(presolved.form.C)))))
    for depth in DUAL_INTERIOR_DEPTHS:
        slope = 1 / (depth * usual)
        tol = min(MASS_TOLERANCE, 0.1 / (slope * max(abs(value), 1.0)))
        if (proof := _proof(presolved, clock, cones, slope, tol, reducer)) is not None:
            return proof
    return None


def _proof(
    presolved: Presolved, clock: Clock, cones: Sequence[object], slope: float, tol: float, reducer: Reducer | None
) -> MassProof | None:
    """Return the proof of a lower bound on slope * <C, X> - <E, X>, from the first cone that gives one.

    The slope is 0 or a power of two. The objective is divided by the latter, so that its entries have the usual size.
    """
    form = presolved.form
    scale = slope or 1.0
    noise = form.noise + EPS * np.abs(form.C).max() if slope else 0.0
    form = replace(form, C=(slope * form.C - 1) / scale, noise=noise)
    # Every later bound rests on this one, so it pays in full for a face that is not exact.
    face = None if presolved.face is None else replace(presolved.face, is_rounded=False)
    for name in cones:
        try:
            cone = registry.resolve(name, 0, "cone")
            plan = None if reducer is None else reducer.reduced_plan(cone, clock, "auto")
            plan = plan or Plan(choice.plan(form, cone, "auto", timed=False))
            engines = plan.engines
            task = Task(form, cone, Discard(), presolved.prior_bounds, face, tol, clock, MASS_ITERATIONS)
            task.reduced = plan.reduced
            if engines[0] == "splitting" and not slope:
                first = replace(task, max_iterations=FIRST_ITERATIONS, outcome=Outcome())
                choice.run(first, engines[:1])
                if (proof := _rough_proof(first.outcome)) is not None:
                    return proof
                if first.outcome.status == "unbounded":
                    continue
            attempts = 3 if "cvxopt" in engines else 1
            for engine in engines[:attempts]:
                choice.run(task, [engine])
                if (lower := task.outcome.lower) is not None and scale * lower.shift < 0.5:
                    return MassProof(lower.times(scale), slope)
                if task.outcome.status == "unbounded":
                    break
        except CopoconeError as error:
            log.info("no bound on the mass from %s: %s", name, error)
    return None


def _rough_proof(outcome: Outcome) -> MassProof | None:
    """Return the proof from an engine that has stopped early, if more iterations could not improve it much."""
    lower = outcome.lower
    if lower is None or outcome.X is None or not lower.shift < 0.5:
        return None
    return MassProof(lower) if -lower.objective <= ROUGH_FACTOR * (1 - lower.shift) * outcome.X.sum() else None
