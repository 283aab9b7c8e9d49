"""The proofs of the two sides of a general program, and of its infeasibility.

A vector on the boundary of its cones seldom has an exact feasible one next to it. Then the same side is solved again
with a margin, which grows until the rounded vector passes the verifier. The bound is weaker by what the margin costs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.evidence import NOT_SAFE, Checked
from copocone.errors import CertificateError, SolverError, TooLargeError
from copocone.exact.rational import nearest
from copocone.proofs.general.exposing import exposing_vectors
from copocone.proofs.general.rounding import Rounding, zero_multipliers
from copocone.proofs.general.statement import program_data
from copocone.run.general import lifting
from copocone.run.general.cone_engines import ConeEngines
from copocone.run.general.program_bounds import ProgramBounds
from copocone.run.general.side import Role
from copocone.run.general.solved_side import SolvedSide
from copocone.run.options import Options
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.general.cone_program import LINEAR
from copocone.verifier.fields import Field
from copocone.verifier.general.program import GeneralProgram

# On scaled data, the margins that are tried. The least is a little above a solver's residuals.
MARGINS = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
# The solves for one side get as long as the run took, but at least this long.
LEAST_SECONDS = 10.0
# A safe vector is tried first if it is worse than the best by at most this share. No proof is sought to gain less.
NEARLY_BEST = 1e-6


class ProgramProofs:
    """Each method returns a proof that the verifier has accepted, or raises CertificateError."""

    def __init__(self, best: ProgramBounds, seconds: float) -> None:
        self.best = best
        self.seconds = max(seconds, LEAST_SECONDS)
        self.data = program_data(best.reading)
        self.problem = GeneralProgram(Field(self.data, "problem"))

    def outer(self) -> tuple[fmpq, Any]:
        """Return the value of an exact feasible point, and that point."""
        return self._strongest(Role.RESTRICTION)

    def inner(self) -> tuple[fmpq, Any]:
        """Return a dual bound, and its multipliers."""
        if not self.problem.cost:
            return self.problem.constant, zero_multipliers(self.problem)
        return self._strongest(Role.RELAXATION)

    def contradiction(self) -> dict[str, Any]:
        """Return the ray that shows the program to be infeasible."""
        try:
            if self.best.ray is None:
                raise CertificateError("no solver has given a ray")
            proof = Rounding(self.problem, self.best.presolve, self.best.ray).multipliers({})
            self.problem.check_infeasible(Field(proof, "inner"))
        except CertificateError as error:
            raise CertificateError(f"the program is reported infeasible, but has no exact proof: {error}") from None
        return proof

    def _strongest(self, role: Role) -> tuple[fmpq, Any]:
        """Return the strongest proof from the solves of a side. One that cannot beat an earlier proof is skipped."""
        best = self.best
        direction = 1 if role is Role.RESTRICTION else -1
        failure = CertificateError("it does not come from a solve of its side")
        proofs = []
        least = math.inf
        for solved in sorted((each for each in best.solved.values() if each.role is role), key=self._preference):
            if solved.cost >= least - self._allowance(solved):
                continue
            try:
                value, proof = self._first_accepted(solved)
            except CertificateError as error:
                failure = error
                continue
            proofs.append((value, proof))
            least = min(least, direction * best.from_user(nearest(value)))
        if not proofs:
            raise failure
        return min(proofs, key=lambda pair: direction * self.problem.sign * pair[0])

    def _allowance(self, solved: SolvedSide) -> float:
        return NEARLY_BEST * self.best.size_of(solved.found.value)

    def _preference(self, solved: SolvedSide) -> float:
        return solved.cost - self._allowance(solved) if solved.found.safe else solved.cost

    def _first_accepted(self, solved: SolvedSide) -> tuple[fmpq, Any]:
        if solved.has_tree_rays:
            raise CertificateError("it rests on a ray over a face or a domain, whose tree is not recorded")
        failure = CertificateError("no vector was found in time")
        try:
            clock = Clock.after(self.seconds)
            exposing = exposing_vectors(solved, [] if solved.restricts else self.best.presolve.faces or [], clock)
            for candidate in self._candidates(solved, clock):
                lifted = candidate
                for vector in exposing:
                    lifted = vector.lifted(lifted)
                try:
                    return self._verified(lifted)
                except CertificateError as error:
                    failure = error
        except (OutOfTime, SolverError, TooLargeError):
            pass
        raise failure

    def _verified(self, solved: SolvedSide) -> tuple[fmpq, Any]:
        rounding = Rounding(self.problem, self.best.presolve, solved)
        if solved.restricts:
            point = rounding.point()
            return self.problem.value_at(Field(point, "outer")), point
        multipliers = rounding.multipliers(self.problem.cost)
        return self.problem.bound(Field(multipliers, "inner")), multipliers

    def _candidates(self, solved: SolvedSide, clock: Clock) -> Iterator[SolvedSide]:
        """Yield the run's vector, and then vectors ever deeper inside the cones."""
        yield solved
        centres = _centres(solved)
        for margin in MARGINS:
            deep = None
            while centres and (deep := self._solved_again(solved, margin * centres[0], clock)) is None:
                centres.pop(0)
            if deep is None:
                return
            yield deep

    def _solved_again(self, solved: SolvedSide, margins: np.ndarray, clock: Clock) -> SolvedSide | None:
        """Return the side with a vector that is still in its cones once the margins are subtracted, if there is one."""
        program = solved.program
        if solved.restricts:
            deepened = replace(program, b=program.b - margins)
        else:
            deepened = replace(program, c=program.c - program.A.T @ margins)
        answer = next(ConeEngines(self.best.reading, Options()).answers(deepened, clock))
        if answer.status in ("infeasible", "unbounded") or answer.x is None or answer.y is None:
            return None
        if not solved.restricts:
            return solved.with_vector(answer.y + margins)
        if not solved.side.faces:
            return solved.with_vector(answer.x)
        on_faces = Checked(float(program.c @ answer.x), NOT_SAFE, answer.x)
        no_integers = np.zeros(len(answer.x), dtype=bool)
        return solved.with_vector(lifting.off_faces(solved.side, on_faces, no_integers, provable=False).vector)


def _centres(solved: SolvedSide) -> list[np.ndarray]:
    """Return directions into the cones, each for fewer rows than the last, since some rows may always be tight.

    An exact solution can keep a linear row tight. Only a row of an inner cone, and a curved cone, need a margin.
    """
    program = solved.program
    form = solved.side.form
    is_linear = program.kinds == LINEAR
    everywhere = program.centre * (program.used | ~is_linear)
    is_exact = is_linear & (np.arange(len(program.b)) < len(form.kinds))
    for k, constraint in enumerate(form.constraints):
        if constraint.n and constraint.copositive != solved.restricts:
            is_exact[solved.cone_rows(k)] = True
    return [everywhere, everywhere * ~is_exact, everywhere * ~is_linear]
