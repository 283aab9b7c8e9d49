"""The certificate for a pair of bounds."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from flint import fmpq

from copocone.checks.evidence import Bound, Solution
from copocone.checks.exhaustive import GRID
from copocone.checks.faces import written_steps
from copocone.checks.lower import Lower
from copocone.checks.mass import MassProof
from copocone.checks.qp.gate import CasesBound, Refutation
from copocone.checks.rays import variables_not_forced_to_zero
from copocone.checks.slices import SliceBound
from copocone.checks.upper import Upper, points_of
from copocone.contract import registry
from copocone.contract.sizes import size_of
from copocone.engines.task import Task
from copocone.errors import CertificateError, CopoconeError
from copocone.exact.faces import product
from copocone.exact.rational import binary, exactly, feasible_weights, nearest
from copocone.exact.writing import written
from copocone.proofs.certificate import Certificate, certificate_of
from copocone.proofs.decomposition import decompositions
from copocone.run import choice
from copocone.run.best_bounds import BestBounds
from copocone.run.family import Plain
from copocone.run.general.program_bounds import ProgramBounds
from copocone.run.mass import mass_proof
from copocone.run.model_bounds import ModelBounds
from copocone.runtime import arguments
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.presolve import Presolved
from copocone.tree.proof import Proof
from copocone.verifier import families
from copocone.verifier.claims import KINDS, shown
from copocone.verifier.exact_form import proved_face, proved_lower
from copocone.verifier.families import Problem
from copocone.verifier.fields import Field
from copocone.verifier.matrices import filled

# A claim is rounded outward to this many digits.
DIGITS = 15
# A polyhedral cone with more nonzeros than this is slower to check row by row than by the search over supports.
MOST_LISTED = 5_000_000
# A certificate may need one more rough solve. It gets this long, or as long as the run took.
LEAST_SECONDS = 2.0
# A claim that gives up more than this share of its bound, or of the gap's floor, gets a warning.
NOTICEABLE = 1e-6
# A loss below this is the last digit of a bound that is 0.
NEGLIGIBLE = 1e-60
RAY_TOLERANCE = 1e-8
DIVISIBLE = ("qp", "qap", "max-cut")
UNBOUNDED = "there is no certificate for an unbounded problem, which has no bound to prove"

#: Returns the bound that it proves for one side, and the proof.
Prover = Callable[[], tuple[fmpq, Any]]


def certify(best: BestBounds[Any], seconds: float) -> Certificate:
    """Prove as much of the bounds as can be proved. Warns of a side that cannot be; raises if neither can.

    `seconds` is how long the run took.
    """
    if isinstance(best, ProgramBounds):
        return _certify_program(best, seconds)
    assert isinstance(best, ModelBounds)
    clock = Clock.after(max(seconds, LEAST_SECONDS))
    lower, incumbent = best.safest
    if isinstance(lower, CasesBound) or (best.verdict and isinstance(best.verdict.proof, Proof | Refutation)):
        best = copy.copy(best)
        best.family = best.family.branching
    data = best.family.problem_data(best.form)
    if (best.presolved.scaling.units != 1).any():
        data["units"] = written(exactly(best.presolved.scaling.units))
    if best.family.lattice is not None and data["kind"] in DIVISIBLE:
        data["divisor"] = written(best.family.lattice.step)
    problem = KINDS[data["kind"]](Field(data, "problem"))
    if best.verdict is not None:
        if best.verdict.status != "infeasible":
            raise CertificateError(UNBOUNDED)
        if isinstance(best.verdict.proof, Proof | Refutation):
            data, cases = best.family.refutation_data(best.form, best.verdict)
            return certificate_of(data, {"infeasible": True}, inner={"cases": cases})
        return certificate_of(data, {"infeasible": True}, inner=_contradiction(best, problem, clock))
    inner = None if lower is None else partial(_inner, best, problem, lower, clock)
    outer = None if incumbent is None else partial(_outer, best, problem, incumbent)
    return _of_bounds(best, data, problem, inner, outer)


def _certify_program(best: ProgramBounds, seconds: float) -> Certificate:
    # This loads PICOS, which a run on a model does not need.
    from copocone.proofs.general.sides import ProgramProofs

    proofs = ProgramProofs(best, seconds)
    if best.verdict is not None:
        if best.verdict.status != "infeasible":
            raise CertificateError(UNBOUNDED)
        return certificate_of(proofs.data, {"infeasible": True}, inner=proofs.contradiction())
    inner = None if best.lower is None else proofs.inner
    outer = None if best.incumbent is None else proofs.outer
    return _of_bounds(best, proofs.data, proofs.problem, inner, outer)


def _of_bounds(
    best: BestBounds[Any], data: dict[str, Any], problem: Problem, inner: Prover | None, outer: Prover | None
) -> Certificate:
    """Return the certificate that claims what these prove. A side with no bound has no prover."""
    bounds = dict(zip(("lower", "upper"), best.bounds(), strict=True))
    claim, proofs, reasons = {}, {}, list[str]()
    far, near = ("upper", "lower") if problem.maximise else ("lower", "upper")
    for side, end, prove in (("inner", far, inner), ("outer", near, outer)):
        try:
            if prove is not None:
                value, proofs[side] = prove()
                claim[end] = shown(_outward(value, up=end == "upper"))
                reasons += _weakening(end, nearest(value), bounds[end], best.gap_floor)
        except CertificateError as error:
            reasons.append(f"the {end} bound has no exact proof: {error}")
    if not claim:
        raise CertificateError("; ".join(reasons) or "both bounds are infinite, so there is nothing to prove")
    for reason in reasons:
        arguments.warn(reason)
    return certificate_of(data, dict(sorted(claim.items())), **proofs)


def _weakening(end: str, claim: float, bound: float, floor: float) -> Iterator[str]:
    """The warning for a claim that is noticeably weaker than the bound that it comes from."""
    loss = claim - bound if end == "upper" else bound - claim
    if loss > NOTICEABLE * max(abs(bound), floor) + NEGLIGIBLE:
        yield f"the certificate proves only the {end} bound {claim:.10g}, which is weaker by {loss:.3g}"


def _outward(value: fmpq, *, up: bool) -> fmpq:
    if value.height_bits() <= 40:
        return value
    unit = fmpq(10) ** (math.ceil(math.log10(abs(int(value.p))) - math.log10(int(value.q))) - DIGITS)
    return unit * ((value / unit).ceil() if up else (value / unit).floor())


def _strongest(proofs: Iterator[Any], check: Callable[[Field], fmpq], sign: int = 1) -> tuple[fmpq, Any]:
    """The strongest of the candidates that the verifier accepts."""
    accepted, failure = [], CertificateError("no multipliers were found")
    for proof in proofs:
        try:
            accepted.append((check(Field(proof, "inner")), proof))
        except CertificateError as error:
            failure = error
    if not accepted:
        raise failure
    return max(accepted, key=lambda pair: sign * pair[0])


def _inner(best: ModelBounds, problem: Problem, lower: Bound, clock: Clock) -> tuple[fmpq, Any]:
    if isinstance(lower, CasesBound):
        return _strongest(iter([{"cases": best.family.cases(lower.proof)}]), problem.bound)
    if isinstance(lower, SliceBound):
        return _strongest(iter([lower.proof()]), problem.bound)
    if math.isinf(bound := best.bound_to_user(lower.value)):
        raise CertificateError("it is infinite")
    needs_search = not isinstance(lower, Lower) or _by_search(lower, best.form.n)
    if needs_search and isinstance(problem, families.StableSets):
        most = problem.attainable(binary(bound))
        return most, {"branching": written(most)}
    assert isinstance(lower, Lower)
    try:
        return _strongest(
            _proofs(problem, problem.form.C, best, lower, clock), problem.bound, -1 if problem.maximise else 1
        )
    except CertificateError:
        if lower.safe:
            raise
        raise CertificateError("nothing bounds <E, X>, and no S was found strictly inside the cone") from None


def _by_search(lower: Lower, n: int) -> bool:
    if lower.cone is None:
        return True
    size = size_of(lower.cone, n)
    return not size.blocks and size.nonzeros > MOST_LISTED


def _proofs(problem: Problem, C: np.ndarray, best: ModelBounds, lower: Lower, clock: Clock) -> Iterator[dict[str, Any]]:
    presolved = best.presolved
    has_mass = presolved.prior_bounds.bounded or best.mass_proof is not None
    for proof in _bare_proofs(problem, C, presolved, lower):
        if proof.get("shift") and problem.form.mass is None and has_mass:
            for mass in _mass_proofs(problem, presolved, best.mass_proof, clock):
                yield _on_face(presolved, {**proof, "mass": mass})
        else:
            yield _on_face(presolved, proof)


def _on_face(presolved: Presolved, proof: dict[str, Any]) -> dict[str, Any]:
    """The proof with the steps of the facial reduction, if it needs them."""
    needs_face = "vanishing" in proof or "vanishing" in proof.get("mass", ())
    return {**proof, "face": written_steps(presolved)} if needs_face else proof


def _bare_proofs(problem: Problem, C: np.ndarray, presolved: Presolved, lower: Lower) -> list[dict[str, Any]]:
    if not _by_search(lower, len(C)):
        return decompositions(problem.form, C, presolved, lower)
    objective = binary(presolved.scaling.objective)
    search = {"method": "search", "scale": written(GRID * objective)}
    shift = (binary(lower.shift) + fmpq(2, GRID)) / objective
    return [{"y": written(exactly(presolved.multipliers(lower.y))), "shift": written(shift), "copositive": search}]


def _mass_proofs(problem: Problem, presolved: Presolved, known: MassProof | None, clock: Clock) -> list[dict[str, Any]]:
    prior_bounds, unit = presolved.prior_bounds, replace(presolved, scaling=replace(presolved.scaling, objective=1.0))
    if prior_bounds.direction is not None:
        y = exactly(unit.multipliers(-prior_bounds.direction))
        return [{"y": written(y), "shift": written(fmpq(1, 2**40)), "copositive": {"method": "search"}}]
    try:
        proof = known or mass_proof(presolved, clock)
    except OutOfTime:
        proof = None
    if proof is None:
        raise CertificateError("no proof of the bound on <E, X> was found")
    slope = binary(proof.slope) * binary(presolved.scaling.objective)
    found = _bare_proofs(problem, slope * problem.form.C + filled(problem.form.n, -1), unit, proof.lower)
    return [{**part, "slope": written(slope)} if slope else part for part in found if "patch" not in part]


def _ray(presolved: Presolved, clock: Clock) -> Lower | None:
    """Seek the multipliers that refute the constraints in P+N."""
    presolved = replace(presolved, form=presolved.form.feasibility)
    best, cone = ModelBounds(presolved.form, Plain(), presolved, RAY_TOLERANCE), registry.cone("P+N")
    task = Task(presolved.form, cone, best, presolved.prior_bounds, presolved.face, tol=RAY_TOLERANCE, clock=clock)
    try:
        choice.run(task, choice.plan(presolved.form, cone, "auto", timed=False))
    except CopoconeError as error:
        raise CertificateError(str(error)) from None
    except OutOfTime:
        raise CertificateError("no ray was found in time") from None
    return best.ray


def _contradiction(best: ModelBounds, problem: Problem, clock: Clock) -> dict[str, Any]:
    presolved, zero = best.presolved, filled(problem.form.n, 0)

    def proofs() -> Iterator[dict[str, Any]]:
        if best.verdict is not None and isinstance(best.verdict.proof, SliceBound):
            yield best.verdict.proof.proof()
        elif best.verdict is not None and best.verdict.proof is not None:
            y = np.full(len(presolved.kept), fmpq(0))
            y[presolved.kept] = best.verdict.proof
            y *= exactly(presolved.scaling.rows)
            yield {"y": written(y), "copositive": {"method": "search"}}
            yield _without_zeros(best, problem, y)
        elif (ray := best.ray or _ray(presolved, clock)) is not None:
            yield from _proofs(problem, zero, best, ray, clock)

    try:
        value, proof = _strongest(proofs(), lambda field: proved_lower(problem.form, zero, field))
    except CertificateError as error:
        raise CertificateError(
            f"the problem is infeasible to tolerance, but no exact proof was found: {error}"
        ) from None
    if value <= 0:
        raise CertificateError("the problem is infeasible to tolerance, but rounding loses the contradiction")
    return proof


def _without_zeros(best: ModelBounds, problem: Problem, y: np.ndarray) -> dict[str, Any]:
    """The proof for a ray that refutes the constraints once the variables that must be 0 are left out."""
    form, numbers = problem.form, np.flatnonzero(best.presolved.kept).tolist()
    steps = [{"y": [[numbers[row], sign]]} for row, sign in variables_not_forced_to_zero(best.presolved.form)[1]]
    S = form.slack(filled(form.n, 0), y)
    places = np.argwhere(np.triu(proved_face(form, Field(steps, "face")).zeros & (S < 0))).tolist()
    vanishing = {"entries": [[i, j, written(-S[i, j])] for i, j in places]}
    return {"y": written(y), "face": steps, "vanishing": vanishing, "copositive": {"method": "search"}}


def _outer(best: ModelBounds, problem: Problem, incumbent: Solution | Upper) -> tuple[fmpq, Any]:
    scaling = best.presolved.scaling
    if isinstance(incumbent, Upper):
        point: Any = _factorisation(problem, incumbent, scaling.mass, best.family.decodes)
    else:
        point = best.family.point_data(incumbent)
        if (scaling.units != 1).any():
            vectors = Field(point["vectors"]).rows(best.form.n)
            point["vectors"] = written(vectors / exactly(scaling.units))
    return problem.value_at(Field(point, "outer")), point


def _factorisation(problem: Problem, upper: Upper, mass: float, needs_point: bool) -> dict[str, Any]:
    """The linear program's last basis, solved again in fractions."""
    form = problem.form
    points = None if needs_point else points_of(upper.rows, form.n)
    if points is None:
        raise CertificateError("the rows of the outer cone are not squares dd' of points, so X has no factorisation")
    vectors = exactly(points)
    M = np.full((len(form.A), len(points)), fmpq(0), dtype=object)
    for row, matrix in zip(M, form.A, strict=True):
        if matrix and len(points):
            i, j = np.array(list(matrix)).T
            near = (points[:, i] * points[:, j]).any(axis=0)
            values = np.array(list(matrix.values()), dtype=object) * np.where(i == j, 1, 2).astype(object)
            row += product(vectors[:, i[near]] * vectors[:, j[near]], values[near, None])[:, 0]
    weights = feasible_weights(
        M, np.array(form.b, dtype=object), np.array(form.signs, dtype=object), upper.weights / mass
    )
    if weights is None:
        raise CertificateError("X meets the constraints only up to the rounding of their data")
    return {"weights": written(weights), "vectors": written(vectors)}
