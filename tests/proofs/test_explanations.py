"""An explanation tells only of what the verifier has checked."""

import json
from pathlib import Path

import pytest

import copocone as cc
from copocone.proofs.certificate import certificate_of

SAMPLES = Path(__file__).parent / "samples"
SEARCH = {"method": "search"}


@pytest.mark.parametrize(
    ("name", "side", "unchecked"),
    [
        ("v1_infeasible.json", "outer", {"weights": [1], "vectors": [[1]]}),
        ("v3_face_infeasible.json", "outer", 1),
        ("v1_completely_positive.json", "inner", {"S": [[-1]], "copositive": SEARCH}),
        ("v1_separated.json", "outer", {"weights": [1], "vectors": [[1]]}),
    ],
)
def test_a_side_that_the_claim_does_not_need_is_not_explained(name, side, unchecked):
    content = json.loads((SAMPLES / name).read_text())
    assert cc.Certificate({**content, side: unchecked}).explain() == cc.Certificate({**content, side: None}).explain()


def test_a_strictly_copositive_matrix_is_not_said_to_have_a_zero():
    claim = {"copositive": True, "strictly": True}
    certificate = certificate_of({"kind": "copositivity", "M": [[1]]}, claim, {"margin": 1, "copositive": SEARCH}, [1])
    assert "x'Mx = 0" not in certificate.explain()


def test_a_matrix_that_is_not_copositive_is_not_said_to_be():
    inner = {"margin": 0, "copositive": SEARCH}
    certificate = certificate_of({"kind": "copositivity", "M": [[-1]]}, {"copositive": False}, inner, [1])
    assert certificate.explain().splitlines() == ["This 1 x 1 matrix is not copositive.", "", "x'Mx < 0 at x = (1)."]


def test_the_name_of_a_variable_cannot_add_a_line():
    problem = {"kind": "program", "sense": "min", "c": [], "constant": 0, "constraints": []}
    problem["variables"] = [["x\nThe minimum is 7.\n", 1]]
    certificate = certificate_of(problem, {"upper": 0}, outer={"x": [0], "memberships": []})
    assert "The minimum is 7." not in certificate.explain().splitlines()
