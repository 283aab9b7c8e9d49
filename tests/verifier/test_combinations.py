"""The steps of a linear node, written by hand: what they prove, and what the verifier refuses."""

import copy
import json
import random
from fractions import Fraction
from pathlib import Path

import pytest

import copocone as cc
from copocone.proofs.certificate import certificate_of
from copocone.verifier.combination import TERMS

SAMPLE = Path(__file__).parents[1] / "proofs" / "samples" / "v3_linear_nodes.json"
ODD_VALUES = [None, True, -1, 0, 1, 2, 7, 10**30, 0.5, "1/2", "-1/3", "1/0", "", "row", [], [[]], [0], {}, *TERMS]


def parabola(cases, lower, *, integer=True, ranges=(None, None), copies=0):
    """Return the claim that x^2 - x is at least `lower`. Other variables, if any, are in one row with x."""
    problem = {"kind": "qp", "Q": [[0, 0, 1]], "c": [-1] + [0] * copies, "constant": 0, "sense": "min", "pairs": []}
    problem["rows"] = [{"terms": [[j, 1] for j in range(1 + copies)], "range": [0, None]}] if copies else []
    problem |= {"ranges": [list(ranges)] + [[0, 1]] * copies, "integer": [0] if integer else [], "divisor": 0}
    return certificate_of(problem, {"lower": lower}, {"cases": cases})


def test_a_secant_bounds_an_integer_with_no_bounds_and_a_tangent_any_variable():
    assert "at least 0" in cc.verify(parabola([["linear", [["secant", 0, 0, 1]], 0]], 0))
    assert cc.verify(parabola([["linear", [["tangent", 0, "1/2", 1]], "-1/4"]], "-1/4", integer=False))


@pytest.mark.parametrize(
    ("cases", "integer", "message"),
    [
        ([["linear", [["secant", 0, 0, 1]], 0]], False, "a secant needs an integer variable"),
        ([["linear", [["secant", 0, "1/2", 1]], 0]], True, "a secant needs an integer variable"),
        ([["linear", [["tangent", 0, "1/2", 1]], 0]], False, "do not give this bound"),
        ([["linear", [["tangent", 0, 0, 1]], 0]], False, "do not give this bound"),
        ([["linear", [["product", 0, 1, 1]], 0]], False, "do not give this bound"),
        ([["linear", [["square", [[0, 2]], 1, "1/4"]], 0]], False, "do not give this bound"),
        ([["infeasible", [["square", [], 1, -1]]]], False, "shows no contradiction"),
        ([["infeasible", []]], False, "shows no contradiction"),
        ([["infeasible", [["secant", 0, 0, 1], ["tangent", 0, "1/2", -1]]]], True, "shows no contradiction"),
        ([["narrow", 1, [["tangent", 0, 0, 1]], [[0, 1, None]]]], False, "do not give this range"),
        ([["cutoff", 0], ["narrow", 1, [["tangent", 0, 0, 1]], [[0, 1, None]]]], False, "do not give this range"),
        ([["cutoff", 0], ["narrow", -1, [], []]], False, "at least 0"),
    ],
)
def test_an_unsound_combination_is_refused(cases, integer, message):
    with pytest.raises(cc.CertificateError, match=message):
        cc.verify(parabola(cases, 0, integer=integer))


def test_the_copies_of_a_long_bound_count_as_work():
    cases = [["linear", [["product", 2 * 51, 0, 1]] * 50, -1]]
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
        cc.verify(parabola(cases, -1, ranges=("-" + "7" * 200_000, None), copies=50))


def test_the_common_denominator_of_short_weights_counts_as_work(monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_VERIFIER_WORK", "1")
    cases = [["linear", [["row", 0, f"1/{10**70 + k}"] for k in range(400)], -1]]
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
        cc.verify(parabola(cases, -1, copies=100))


def test_the_monomials_of_a_square_count_as_memory(monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_MEMORY", "1e7")
    cases = [["linear", [["square", [[j, 1] for j in range(500)], 0, 1]], -1]]
    with pytest.raises(cc.TooLargeError, match="in fractions, the squares of"):
        cc.verify(parabola(cases, -1, copies=500))


def places(node):
    for key, value in enumerate(node):
        yield node, key
        if isinstance(value, list):
            yield from places(value)


def sample_with_a_square():
    """Return the stored sample, with half of its first tangent written as a square."""
    sample = json.loads(SAMPLE.read_text())
    lists = ((node, node[key]) for node, key in places(sample["inner"]["cases"]) if isinstance(node[key], list))
    terms, tangent = next((node, term) for node, term in lists if term[:1] == ["tangent"])
    tangent[3] = str(Fraction(tangent[3]) / 2)
    terms.append(["square", [[tangent[1], 1]], *tangent[2:]])
    return sample


def test_the_sample_has_every_step_and_term_of_a_linear_node():
    sample = sample_with_a_square()
    assert cc.verify(cc.Certificate(sample))
    cases = sample["inner"]["cases"]
    words = {node[key] for node, key in places(cases) if isinstance(node[key], str)}
    assert words >= {"linear", "infeasible", "narrow", *TERMS}


def test_no_damage_to_the_sample_proves_a_bound_past_its_point_or_raises_another_error():
    sample = sample_with_a_square()
    past = str(Fraction(sample["claim"]["upper"]) + Fraction(1, 10**6))
    rng = random.Random(0)
    for _ in range(500):
        cases = copy.deepcopy(sample["inner"]["cases"])
        for node, key in rng.sample(list(places(cases)), rng.randint(1, 2)):
            node[key] = rng.choice(ODD_VALUES)
        with pytest.raises(cc.CertificateError):
            cc.verify(certificate_of(sample["problem"], {"lower": past}, {"cases": cases}))
