"""No forged proof by a slice shows a false statement, and each of its checks is needed."""

from collections import Counter

import pytest
from forged_slices import false_certificates, row_of

import copocone as cc
from copocone.proofs.certificate import certificate_of
from copocone.verifier import slices
from copocone.verifier.fields import require

#: Words from the message of each check.
CHECKS = [
    "too large an objective",
    "do not reach the level",
    "scale must be positive",
    "no linear term",
    "last row",
    "each other row",
    "does not follow",
    "misses a part",
    "not a zero",
    "wrong range",
    "need not be 0 or 1",
]


def test_forged_slices_prove_nothing_false():
    tally = Counter()
    assert not list(false_certificates(range(400), tally))
    wanted = {"cop", "all-quadratic", "lower", "upper", "infeasible", "integer", "pairs", "divisor"}
    assert not wanted - tally.keys()


@pytest.mark.parametrize("words", CHECKS)
def test_the_forger_finds_the_hole_that_a_missing_check_leaves(monkeypatch, words):
    monkeypatch.setattr(slices, "require", lambda holds, message: require(holds or words in message, message))
    _, content = next(false_certificates(range(2000), Counter()))
    monkeypatch.undo()
    with pytest.raises(cc.CertificateError, match=words):
        cc.verify(cc.Certificate(content))


def simplex_proof(n, **members):
    """Return a proof over the slice e'x = 1 with the objective 0. It has no cases unless they are given."""
    program = {"kind": "qp", "Q": [], "c": [0] * n, "constant": 0, "sense": "min", "integer": [], "pairs": []}
    program |= {"rows": [row_of([1] * n, [1, 1])], "ranges": [[0, None]] * n}
    return {"method": "slice", "units": [1] * n, "positive": [], "program": program, "cases": [], **members}


def copositive(M, proof):
    return certificate_of({"kind": "copositivity", "M": M}, {"copositive": True}, {"margin": 0, "copositive": proof})


@pytest.mark.parametrize(("unit", "M"), [(-1, [[1, -2], [-2, 1]]), (0, [[1, 0], [0, -1]])])
def test_a_unit_that_is_not_positive_cannot_hide_a_negative_entry(unit, M):
    proof = simplex_proof(2, units=[1, unit], scale=1, level=0)
    with pytest.raises(cc.CertificateError, match="units of a slice must be positive"):
        cc.verify(copositive(M, proof))


def test_a_scale_without_a_level_is_refused():
    with pytest.raises(cc.CertificateError, match="scale needs a level"):
        cc.verify(copositive([[1]], simplex_proof(1, scale="never read")))


def test_one_long_number_cannot_be_spread_over_a_large_matrix():
    n = 200
    inner = {"y": [0], "copositive": simplex_proof(n, scale=1, level="7" * 100_000)}
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
        cc.verify(certificate_of({"kind": "stable-set", "n": n, "edges": []}, {"upper": 1}, inner))


def test_a_proof_by_a_slice_is_explained():
    multipliers = {"coordinates": [0, 1], "rows": [0], "diagonal": [0, 0], "cuts": [], "pairs": [], "curved": []}
    proof = simplex_proof(2, scale=1, level=-9, cases=[["bound", {**multipliers, "unit": 1, "shift": 1}, -9]])
    proof["program"]["derived"] = [[j, "upper", 1, [[0, 1]]] for j in range(2)]
    assert "x'Mx >= 0 on a slice" in copositive([[9, 9], [9, 9]], proof).explain()
