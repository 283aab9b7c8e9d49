"""The verifier. docs/certificates.md states the format and each check."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from flint import fmpq

from copocone.verifier import families, quadratic
from copocone.verifier.exact_form import check_copositive
from copocone.verifier.fields import FORMAT, VERSION, Field, require
from copocone.verifier.general.program import GeneralProgram
from copocone.verifier.matrices import sum_of_squares
from copocone.verifier.third_parties import trusted_cones, with_assumptions
from copocone.verifier.work import check_bits, limited_for

#: A number that needs this many decimal places is shown as a fraction.
DECIMAL_PLACES = 40

KINDS: dict[str, Callable[[Field], families.Problem]] = {
    "cop": families.CopositiveProgram,
    "stqp": families.Simplex,
    "polytope-qp": families.Hull,
    "l1-ball": families.Hull,
    "all-quadratic": families.AllQuadratic,
    "clique": families.StableSets,
    "stable-set": families.StableSets,
    "qp": quadratic.QuadraticProgram,
    "qap": quadratic.Assignment,
    "max-cut": quadratic.Cut,
    "program": GeneralProgram,
}


def proved_statement(content: Any) -> str:
    """What the content of a certificate proves. Raises CertificateError with the condition that fails."""
    with limited_for(content), trusted_cones() as cones:
        statement = _statement(content)
    return with_assumptions(statement, cones)


def _statement(content: Any) -> str:
    root = Field(content)
    require(isinstance(content, dict) and content.get("format") == FORMAT, "this is not a copocone certificate")
    version = root["version"]
    too_new = f"the certificate has version {version.quoted}, newer than {VERSION}: upgrade copocone"
    require(version.index(start=1) <= VERSION, too_new)
    root.only("format", "version", "problem", "claim", "inner", "outer")
    kind = root["problem"]["kind"].choice("copositivity", "complete-positivity", *KINDS)
    if kind in KINDS:
        return _bounds(KINDS[kind](root["problem"]), root["claim"], root["inner"], root["outer"])
    M = root["problem"].only("kind", "M")["M"].symmetric()
    check = _copositivity if kind == "copositivity" else _complete_positivity
    return f"This {len(M)} x {len(M)} matrix is {check(M, root['claim'], root['inner'], root['outer'])}."


def _bounds(problem: families.Problem, claim: Field, inner: Field, outer: Field) -> str:
    """Check a claim of bounds or of infeasibility, and return it as a sentence."""
    if claim["infeasible"]:
        claim.only("infeasible")["infeasible"].choice(True)
        problem.check_infeasible(inner)
        return f"No point meets the constraints of {problem.noun}."
    claim.only("lower", "upper")
    lower, upper = claim["lower"], claim["upper"]
    require(lower or upper, "the certificate claims nothing")
    dual_bound, primal_bound = (upper, lower) if problem.maximise else (lower, upper)
    sign = -1 if problem.maximise else 1
    if primal_bound:
        value = problem.value_at(outer)
        require(
            sign * (primal_bound.number() - value) >= 0,
            f"{primal_bound.place} is past the value of outer, {shown(value)}",
        )
    if dual_bound:
        bound = problem.bound(inner)
        require(
            sign * (bound - dual_bound.number()) >= 0, f"{dual_bound.place} is past what inner shows, {shown(bound)}"
        )
    return problem.statement(shown(lower.number()) if lower else None, shown(upper.number()) if upper else None)


def _copositivity(M: Any, claim: Field, inner: Field, outer: Field) -> str:
    """Check a claim about copositivity, and return the words that complete "This matrix is"."""
    answer = claim.only("copositive", "strictly")["copositive"].choice(True, False)
    strictly = claim["strictly"].choice(True, False, None) if answer else claim["strictly"].choice(False, None)
    if not answer or strictly is False:
        x = outer.vector(len(M), nonnegative=True)
        require(x.any(), "outer is zero")
        value = x @ M @ x
        is_witness = value == 0 if answer else value < 0
        require(is_witness, f"outer has x'Mx = {shown(value)}")
    if not answer:
        return "not copositive"
    margin = inner.only("margin", "copositive")["margin"].nonnegative()
    check_bits(M.size * margin.height_bits(), "inner.margin")
    check_copositive(M - margin, inner["copositive"], strict=bool(strictly) and margin == 0)
    return {True: "strictly copositive", False: "copositive, but not strictly", None: "copositive"}[strictly]


def _complete_positivity(M: Any, claim: Field, inner: Field, outer: Field) -> str:
    """Check a claim about complete positivity, and return the words that complete "This matrix is"."""
    if claim.only("completely_positive", "distance")["completely_positive"].choice(True, False):
        distance = claim["distance"].nonnegative()
        X = sum_of_squares(outer, len(M), nonnegative=True)
        require(max(abs(entry) for entry in (M - X).flat) <= distance, "outer is farther from M than claim.distance")
        return (
            f"within {shown(distance)}, entry by entry, of a completely positive one"
            if distance
            else "completely positive"
        )
    S = inner.only("S", "copositive")["S"].symmetric(len(M))
    require((S * M).sum() < 0, "inner.S does not have <S, M> < 0")
    check_copositive(S, inner["copositive"])
    return "not completely positive"


def shown(value: fmpq) -> str:
    """Return the exact value as text: a decimal if it is a short one, otherwise a fraction."""
    for places in range(DECIMAL_PLACES):
        scaled = value * 10**places
        if scaled.q == 1:
            sign = "-" if value < 0 else ""
            digits = str(abs(scaled.p)).rjust(places + 1, "0")
            return f"{sign}{digits[:-places]}.{digits[-places:]}" if places else sign + digits
    return str(value)
