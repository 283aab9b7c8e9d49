"""No forged certificate proves a false statement."""

from collections import Counter

import pytest
from flint import fmpq
from forging import false_certificates

import copocone as cc
from copocone.exact import combination
from copocone.proofs.certificate import certificate_of
from copocone.verifier import steps
from copocone.verifier.claims import KINDS
from copocone.verifier.combination import TERMS
from copocone.verifier.exact_form import proved_lower
from copocone.verifier.fields import require
from copocone.verifier.quadratic import QuadraticProgram

#: The last seeds are the first on a clique.
QUICK_SEEDS = [*range(1280), *range(1872, 1888)]
MEMBERS = {
    *("substitutions", "side", "enclosure", "problem.derived", "problem.divisor"),
    *("claim lower", "claim upper", "claim infeasible"),
    *("inner.shift", "inner.patch", "inner.mass", "inner.face", "inner.vanishing", "inner.branching"),
    *("mass.slope", "face.squares", "face.vanishing"),
    *("multipliers.cuts", "multipliers.rows", "multipliers.pairs", "multipliers.curved"),
    *(f"term {kind}, {box}" for kind in TERMS for box in ("bounded", "unbounded")),
    *(f"case {kind}, unbounded" for kind in ("linear", "infeasible", "narrow")),
    "lift of an unbounded integer",
}


def test_forged_certificates_with_steps_of_every_kind_prove_nothing_false():
    tally = Counter()
    assert not list(false_certificates(QUICK_SEEDS, tally))
    wanted = (
        MEMBERS
        | {f"kind {kind}" for kind in KINDS.keys() - {"program"}}
        | {f"case {kind}" for kind in steps.CASE_STEPS}
    )
    wanted |= {f"presolve {kind}" for kind in steps.TIGHTENING_STEPS}
    assert not wanted - tally.keys()


def capped_and_then_rounded(self, proof):
    lower = (
        steps.minimum_over_cases(self.root, proof["cases"])
        if proof["cases"]
        else proved_lower(self.form, self.form.C, proof)
    )
    require(lower is not None, "every case is empty")
    if self.root.cutoff is not None:
        lower = min(lower, self.root.cutoff)
    divisor = self.data["divisor"].nonnegative() if self.data["divisor"] else fmpq(1)
    if divisor and (lattice := steps.lattice_of(self.root, divisor)) is not None:
        lower = lattice.above(lower)
    return -lower if self.maximise else lower


def test_the_forger_finds_a_bound_that_is_rounded_past_the_cutoff(monkeypatch):
    monkeypatch.setattr(QuadraticProgram, "bound", capped_and_then_rounded)
    _, content = next(false_certificates(range(20000), Counter()))
    monkeypatch.undo()
    with pytest.raises(cc.CertificateError, match="past what inner shows"):
        cc.verify(cc.Certificate(content))


@pytest.mark.parametrize("kind", TERMS)
def test_the_forger_finds_a_term_whose_least_value_is_too_high(monkeypatch, kind):
    expanded = combination.expanded

    def raised(state, term, weight):
        polynomial, least = expanded(state, term, weight)
        return polynomial, (least or fmpq(0)) + 1 if term[0] == kind else least

    monkeypatch.setattr(combination, "expanded", raised)
    _, content = next(false_certificates(range(20000), Counter()))
    monkeypatch.undo()
    with pytest.raises(cc.CertificateError):
        cc.verify(cc.Certificate(content))


def test_the_minimum_of_x_from_0_to_10_is_not_10():
    problem = {"kind": "qp", "Q": [], "c": [1], "constant": 0, "sense": "min", "rows": [], "ranges": [[0, 10]]}
    problem |= {"integer": [], "pairs": [], "divisor": 100}
    problem["presolve"] = [["cutoff", -1], ["shave", "objective", 0, "lower", 10]]
    certificate = certificate_of(problem, {"lower": 10, "upper": 10}, {"cases": [["broken", "objective"]]}, [10])
    with pytest.raises(cc.CertificateError, match="past what inner shows, -1"):
        cc.verify(certificate)


def test_a_claim_of_thousands_of_digits_about_a_graph_is_stated():
    graph = {"kind": "clique", "n": 2, "edges": []}
    statement = cc.verify(certificate_of(graph, {"upper": "9" * 5000}, {"branching": 1}))
    assert statement.endswith(f"no clique of 1{'0' * 5000} vertices.")


@pytest.mark.parametrize("member", ["version", "claim"])
def test_an_integer_of_thousands_of_digits_in_the_wrong_place_is_refused(member):
    content = certificate_of({"kind": "clique", "n": 2, "edges": []}, {"upper": 1}, {"branching": 1}).content
    with pytest.raises(cc.CertificateError):
        cc.verify(cc.Certificate({**content, member: 10**5000}))
