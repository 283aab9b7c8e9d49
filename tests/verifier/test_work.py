import math

import numpy as np
import pytest

import copocone as cc
from copocone import limits
from copocone.proofs.certificate import certificate_of
from copocone.proofs.certify import MOST_LISTED
from copocone.verifier.work import cone_steps

HORN = [[1, -1, 1, 1, -1], [-1, 1, -1, 1, 1], [1, -1, 1, -1, 1], [1, 1, -1, 1, -1], [-1, 1, 1, -1, 1]]


def copositive(M, **proof):
    return certificate_of({"kind": "copositivity", "M": M}, {"copositive": True}, {"margin": 0, "copositive": proof})


@pytest.mark.parametrize(("n", "cone", "r"), [(4, "I", 200), (5, "I", 60), (5, "Q", 45)])
def test_a_small_certificate_that_names_a_huge_cone_is_refused(n, cone, r):
    certificate = copositive(np.eye(n, dtype=int).tolist(), method="cone", cone=cone, r=r, blocks=[])
    for use in (cc.verify, cc.Certificate.explain):
        with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
            use(certificate)


@pytest.mark.parametrize(("kind", "n"), [("clique", 5000), ("max-cut", 2_000_000)])
def test_a_small_certificate_that_names_a_huge_order_is_refused(kind, n):
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
        cc.verify(certificate_of({"kind": kind, "n": n, "edges": []}, {"lower": 0}, outer=[0]))


def test_every_polyhedral_cone_that_a_certificate_lists_is_within_the_limit():
    for r in range(201):
        n = 1
        while (n + 1) ** 2 * math.comb(n + r, r) <= MOST_LISTED:
            n += 1
        assert cone_steps(cc.cone("I", r).size(n), r) <= limits.VERIFIER_WORK.default


def test_a_certificate_may_ask_for_work_in_proportion_to_its_size(monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_VERIFIER_WORK", "1")
    assert "is copositive" in cc.verify(copositive([[1, 0], [0, 1]], method="cone", cone="I", r=5, blocks=[]))


def test_a_replayed_search_stops_at_its_limit(monkeypatch):
    assert "is copositive" in cc.verify(copositive(HORN, method="search"))
    monkeypatch.setenv("COPOCONE_MAX_REPLAY_WORK", "50")
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_REPLAY_WORK"):
        cc.verify(copositive(HORN, method="search"))


def program(constraints, memberships, x=(0,)):
    """Return the certificate that x is feasible, for a program with no objective."""
    problem = {"kind": "program", "sense": "min", "variables": [["x", len(x)]], "c": [], "constant": 0}
    outer = {"x": list(x), "memberships": memberships}
    return certificate_of({**problem, "constraints": constraints}, {"upper": 0}, outer=outer)


def constant(cone, M, **members):
    b = np.array(M)[np.triu_indices(len(M))].tolist()
    return {"cone": cone, "A": [[]] * len(b), "b": b, **members}


def by_constraints(M, proof, count):
    return program([constant("copositive", M)] * count, [{"copositive": proof}] * count)


def by_rays(M, proof, count):
    rays = [{"weight": 0, "matrix": M, "copositive": proof}] * (count - 1)
    return program([constant("copositive", M)], [{"rays": rays, "copositive": proof}])


@pytest.mark.parametrize("repeated", [by_constraints, by_rays])
@pytest.mark.parametrize(
    ("limit", "M", "proof"),
    [
        ("COPOCONE_MAX_VERIFIER_WORK", np.eye(4, dtype=int).tolist(), {"cone": "I", "r": 20, "blocks": []}),
        ("COPOCONE_MAX_REPLAY_WORK", HORN, {}),
    ],
)
def test_the_parts_of_a_programs_proof_share_one_limit(monkeypatch, repeated, limit, M, proof):
    monkeypatch.setenv(limit, "3e4")
    proof = {"method": "cone" if proof else "search", **proof}
    assert "at most 0" in cc.verify(repeated(M, proof, 1))
    with pytest.raises(cc.TooLargeError, match=limit):
        cc.verify(repeated(M, proof, 300))


def with_a_long_number(place, n=40, long="7" * 200_000):
    ones = np.ones((n, n), dtype=int).tolist()
    search = {"method": "search"}
    squares = {"weights": [], "vectors": []}
    over_lorentz = constant("copositive", ones, domain={"G": [], "H": [], "lorentz": [ones[:1]]})
    over_halfspace = constant("copositive", ones, domain={"G": ones[:1], "H": [], "lorentz": []})
    match place:
        case "x":
            return program([{"cone": "nonnegative", "A": [[[0, 1]]] * n**2, "b": [0] * n**2}], [None], [long])
        case "weight":
            return program([constant("semidefinite", ones)], [{"weights": [long], "vectors": ones[:1]}])
        case "ray":
            rays = [{"weight": long, "matrix": ones, "copositive": search}]
            return program([constant("copositive", ones)], [{"rays": rays, "copositive": search}])
        case "tau":
            return program([over_lorentz], [{"lorentz": [{"tau": long, "Phi": []}], "squares": squares}])
        case "S":
            proof = {"S": [[long]], "orthant": {"indices": []}, "lorentz": [], "squares": squares}
            return program([over_halfspace], [proof])
        case "margin":
            inner = {"margin": long, "copositive": search}
            return certificate_of({"kind": "copositivity", "M": ones}, {"copositive": True}, inner)
    inner = {"y": [0], "shift": long, "copositive": {"method": "cone", "cone": "I", "r": 0, "blocks": []}}
    return certificate_of({"kind": "stable-set", "n": n, "edges": []}, {"upper": n}, inner)


@pytest.mark.parametrize("place", ["x", "weight", "ray", "tau", "S", "margin", "shift"])
def test_the_copies_of_a_long_number_count_as_memory(monkeypatch, place):
    monkeypatch.setenv("COPOCONE_MAX_MEMORY", "1e7")
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_MEMORY"):
        cc.verify(with_a_long_number(place))


def test_a_deeply_nested_value_is_refused_like_any_other():
    nest = []
    for _ in range(100_000):
        nest = [nest]
    with pytest.raises(cc.CertificateError, match="method is too long to print"):
        cc.verify(copositive([[1]], method=nest))


def test_a_search_has_no_member_that_goes_unread():
    with pytest.raises(cc.CertificateError, match="unknown member 'blocks'"):
        cc.verify(copositive([[1]], method="search", blocks=[]))


def test_each_substitution_counts_as_a_copy_of_the_program(monkeypatch):
    n = 200
    problem = {"kind": "qp", "Q": [], "c": [1] * n, "constant": 0, "sense": "min", "integer": [], "pairs": []}
    problem |= {"rows": [{"terms": [[j, 1]], "range": [0, 0]} for j in range(n)], "ranges": [[None, None]] * n}
    problem["substitutions"] = [[j, j] for j in range(n)]
    certificate = certificate_of(problem, {"upper": 0}, outer=[0] * n)
    assert "at most 0" in cc.verify(certificate)
    monkeypatch.setattr("copocone.verifier.work.STEPS_PER_VALUE", 0)
    monkeypatch.setenv("COPOCONE_MAX_VERIFIER_WORK", "5000")
    with pytest.raises(cc.TooLargeError, match="the substitutions"):
        cc.verify(certificate)
