"""Branch and bound on the quadratic program behind a plain model, within the model's own run."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.evidence import Solution
from copocone.checks.faces import written_steps
from copocone.checks.qp.gate import CasesBound
from copocone.checks.slices import SliceProof, empty_slice, slice_bound
from copocone.contract.sizes import check_liftable
from copocone.engines.task import Outcome
from copocone.errors import CertificateError
from copocone.exact.rational import approximately, binary, directed, exactly, intended
from copocone.exact.writing import vanishing_data, written
from copocone.reformulation.detection import Detected
from copocone.reformulation.lifted import Lifted
from copocone.run.family import Plain
from copocone.run.model_bounds import ModelBounds
from copocone.run.sandwich import Sandwich
from copocone.standard.form import StandardForm
from copocone.standard.presolve import Presolved


class SliceTree:
    """The program has the model's objective, as one to minimise, so that both have the same relative gap."""

    def __init__(
        self, form: StandardForm, family: Plain, presolved: Presolved, found: Detected, proved: SliceProof | None
    ) -> None:
        self._presolved = presolved
        self._proved = proved
        self._steps = found.steps
        self._constant = family.sign * family.constant
        #: The model's v is these times the program's x, and X is the weight times vv'.
        self.units = found.steps * exactly(presolved.scaling.units)
        self.weight = (binary(found.weight) if proved is None else proved.weight) / binary(presolved.scaling.mass)
        Q = _rounded_down(self.weight * exactly(form.C, intended) * np.outer(self.units, self.units))
        self.lifted = Lifted(replace(found.program, Q=Q, constant=self._constant))
        check_liftable(self.lifted.lift.order)

    def grow(self, run: Sandwich, outcome: Outcome, solution: Callable[[np.ndarray], Solution | None]) -> None:
        """Grow the tree until it settles. `solution` turns a point of the program into one of the model."""
        lifted = self.lifted
        options = replace(run.options, symmetry=False)
        inner = Sandwich(lifted.standard_form(), lifted, options, timeline=run.timeline)
        best = inner.best
        best.target_gap = run.best.target_gap
        if (known := run.best.solution) is not None and known.own is not None:
            x = approximately(known.own / self.units)
            best.offer(lifted.solution(np.where(lifted.program.integer, x.round(), x)))
        passed = best.solution

        def pass_on() -> None:
            nonlocal passed
            if best.solution is not passed and best.solution is not None:
                passed = best.solution
                run.best.offer(solution(passed.x))
            if isinstance(best.lower, CasesBound) and best.verdict is None and math.isfinite(lower := best.bounds()[0]):
                value = directed(binary(lower) - intended(self._constant), up=False)
                proof = partial(self._bound_proof, inner.best.form, best.lower, binary(lower))
                run.best.offer_unscaled(slice_bound(value, best.lower.safe, self._proved, proof))
            run.timeline.record()

        best.on_change = pass_on
        if best.verdict is None:
            try:
                lifted.grow_tree(inner, outcome)
            finally:
                # The tree's X is that of its own lift.
                outcome.X = None
        if best.verdict is not None:
            run.best.offer(empty_slice(best.verdict, self._proved, partial(self._empty_proof, best)))

    def _bound_proof(self, form: StandardForm, bound: CasesBound, level: fmpq) -> dict[str, Any]:
        data = self.lifted.problem_data(form)
        if self.lifted.lattice is not None:
            data["divisor"] = written(self.lifted.lattice.step)
        cases = self.lifted.cases(bound.proof)
        slices = {"scale": written(self.weight), "level": written(level), "program": data, "cases": cases}
        return self._proof((level - intended(self._constant)) / self.weight, slices)

    def _empty_proof(self, best: ModelBounds) -> dict[str, Any]:
        assert best.verdict is not None
        data, cases = self.lifted.refutation_data(best.form, best.verdict)
        return self._proof(fmpq(1), {"program": data, "cases": cases})

    def _proof(self, multiple: fmpq, slices: dict[str, Any]) -> dict[str, Any]:
        """The multipliers that take this multiple of ll' from the objective, and the proof of what is left."""
        proved, presolved = self._proved, self._presolved
        if proved is None:
            raise CertificateError("the model is a quadratic program only up to the rounding of its data")
        square = proved.square
        assert square.entries is not None and square.T is not None
        y = np.full(len(presolved.kept), fmpq(0))
        y[presolved.kept] = multiple * square.y
        slices = {"method": "slice", "units": written(self._steps), "positive": written(proved.positive), **slices}
        return {
            "y": written(y * exactly(presolved.scaling.rows)),
            "face": written_steps(presolved, *filter(None, [proved.binaries])),
            "vanishing": vanishing_data(multiple * square.entries, multiple * square.T),
            "copositive": slices,
        }


def _rounded_down(Q: np.ndarray) -> np.ndarray:
    """Floats that are read as at most these fractions."""
    floats = approximately(Q)
    while (above := exactly(floats, intended) > Q).any():
        floats = np.where(above, np.nextafter(floats, -np.inf), floats)
    return floats
