import copy
import json
import math
import subprocess
import sys
from fractions import Fraction
from functools import cache
from itertools import permutations
from pathlib import Path

import numpy as np
import picos
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import (
    HORN,
    PENTAGON,
    PORTFOLIO,
    PROGRAMS,
    burer_by_hand,
    cycle,
    planted_program,
    simplex_minimum,
    stability_number,
)
from random_programs import brute_force, random_program

import copocone as cc

SAMPLES = Path(__file__).parent / "samples"
I, E = np.eye(3), np.ones((3, 3))


def claimed(certificate):
    cc.verify(certificate)
    claim = certificate.content["claim"]
    return [
        float(Fraction(claim[end])) if end in claim else sign * math.inf for end, sign in (("lower", -1), ("upper", 1))
    ]


def gives_up_little(bounds, tolerance=1e-6):
    lower, upper = claimed(bounds.certificate())
    assert lower <= upper
    assert lower >= bounds.lower - tolerance * max(1, abs(lower)) and upper <= bounds.upper + tolerance * max(
        1, abs(upper)
    )
    return lower, upper


@pytest.mark.parametrize("cones", [("P+N", "adaptive", 0), ("I", "O", 2), ("K", "O", 2), ("Q", "O", 1)])
@pytest.mark.parametrize("solver", ["auto", "cvxopt"])
def test_every_cone_gives_a_certificate(cones, solver):
    gives_up_little(cc.Model(*(PROGRAMS[0][key] for key in "CAb")).bound(*cones, solver=solver), 1e-9)
    gives_up_little(cc.problems.stqp(-PORTFOLIO, np.arange(5) / 7, "max").bound(*cones, solver=solver), 1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_a_random_program_is_certified_around_its_optimum(seed):
    program = random_program(seed)
    lower, upper = gives_up_little(cc.problems.burer(**program).bound())
    assert lower - 1e-10 <= brute_force(program) <= upper + 1e-10


def test_each_family_is_certified_in_its_own_terms():
    F, D = np.random.default_rng(0).integers(0, 9, size=(2, 4, 4))
    best = min((F * D[np.ix_(p, p)]).sum() for p in permutations(range(4)))
    statements = {
        "it has no stable set of 3 vertices": cc.problems.stable_set(cycle(5)),
        "clique number of this graph on 7 vertices is exactly 2": cc.problems.clique(cycle(7)),
        "cuts of this graph on 5 vertices is exactly 4": cc.problems.max_cut(cycle(5)),
        f"assignment problem of size 4 is exactly {best}": cc.problems.qap(F, D),
        "at most -3.": cc.problems.box_qp(-I),
    }
    for words, model in statements.items():
        assert words in cc.verify(model.bound().certificate())


@pytest.mark.parametrize(
    "data",
    [
        (HORN, [np.eye(5)], [1], ["<="]),
        (-E, [4 * I - 1], [1]),
        (np.eye(2), [[[0, 1], [1, 0]]], [2]),
        planted_program(np.random.default_rng(0), 4, 3)[:3],
        burer_by_hand(-E, np.zeros(3), np.array([[1.0, 1, 1]]), [1], [0]),
    ],
    ids=["trace", "definite", "unbounded set", "planted", "by hand"],
)
def test_any_source_of_the_mass_is_certified(data):
    gives_up_little(cc.Model(*data).bound(), 1e-4)


@pytest.mark.parametrize(
    "model",
    [
        cc.Model(I, [E, 3 * E], [1, 2]),
        cc.Model(I, [E, I], [1, 2]),
        cc.Model(I, [0 * E], [1]),
        cc.problems.burer(I, A_ub=[[1, 1, 0], [-1, -1, 0]], b_ub=[1, -3]),
        cc.Model(I, [E - I], [-1]),
        cc.problems.burer(I, A_eq=[[1, 1, 1]], b_eq=[4], ub=1),
    ],
)
def test_infeasibility_is_certified(model):
    assert cc.verify(model.bound().certificate()).startswith("No point")


def test_a_grid_too_large_to_list_is_certified_by_the_search():
    Q = np.random.default_rng(0).random((60, 60))
    gives_up_little(cc.problems.stqp(Q + Q.T).bound("I", "O", 3), 1e-9)


def test_an_empty_program_has_a_proof_of_its_value():
    assert cc.verify(cc.Program(picos.Problem()).bound().certificate()).endswith("is exactly 0.")


def test_where_no_proof_can_be_made_the_reason_is_given():
    with pytest.raises(cc.CertificateError, match="unbounded"):
        cc.Model(-I).bound().certificate()
    third = cc.problems.burer([[1]], A_eq=[[1], [1 / 3]], b_eq=[3, 1], binary=[], integer=[0], ub=5)
    with pytest.warns(UserWarning, match="upper bound has no exact proof"):
        assert "at most" not in third.bound().certificate().statement


@pytest.mark.corpus
def test_public_instances_get_verified_proofs(data):
    keller = cc.read(data / "dimacs/keller4.clq", "clique").bound().certificate()
    assert "at most 13: it has no clique of 14 vertices" in cc.verify(keller)
    assert "exactly 1652" in cc.verify(cc.read(data / "qaplib/had12.dat").bound().certificate())


@cache
def originals():
    return [
        cc.problems.stqp(PENTAGON).bound("K", r=1).certificate(),
        cc.problems.stqp(HORN).refine(1e-6).certificate(),
        cc.problems.stable_set(cycle(5)).bound().certificate(),
        cc.problems.clique(cycle(6)).bound().certificate(),
        cc.problems.burer(-E + I, [1, -2, 0], A_ub=[[2, 3, 4]], b_ub=[5], binary=range(3)).bound().certificate(),
        cc.Model(PENTAGON, [np.ones((5, 5))], [1]).bound().certificate(),
        cc.is_copositive(HORN).certificate,
        cc.is_copositive(HORN - 0.125).certificate,
    ]


def floats(value):
    return np.vectorize(lambda entry: float(Fraction(entry)))(np.array(value, dtype=object))


def symmetric(entries, n):
    M = np.zeros((n, n))
    for i, j, *value in entries:
        M[i, j] = M[j, i] = float(Fraction(value[0])) if value else 1
    return M


def optimum_of(problem):
    """The truth about a problem that a mutation may have changed, by brute force. None if that cannot be had."""
    sign = -1 if problem.get("sense") == "max" else 1
    if problem["kind"] == "stqp":
        c = floats(problem["c"])
        return sign * simplex_minimum(sign * (floats(problem["Q"]) + (c[:, None] + c) / 2))
    if problem["kind"] == "cop":
        A, b = symmetric(problem["A"][0], 5), floats(problem["b"])[0]
        return b * simplex_minimum(floats(problem["C"])) if (A == 1).all() and b >= 0 else None
    if problem["kind"] == "qp":
        Q, c, (row,) = symmetric(problem["Q"], 3), floats(problem["c"]), problem["rows"]
        if sorted(problem["integer"]) != [0, 1, 2]:
            return None
        grid = np.stack(np.meshgrid(*[np.arange(-12, 13)] * 3), axis=-1).reshape(-1, 3)
        ends = floats(problem["ranges"])
        grid = grid[((ends[:, 0] <= grid) & (grid <= ends[:, 1])).all(axis=1)]
        grid = grid[sum(floats(a) * grid[:, j] for j, a in row["terms"]) <= floats(row["range"][1])]
        return (((grid @ Q) * grid).sum(axis=1) + grid @ c).min(initial=np.inf) + floats(problem["constant"])
    n = problem["n"]
    edges = symmetric(problem["edges"], n) * (1 - np.eye(n))
    return stability_number(1 - np.eye(n) - edges if problem["kind"] == "clique" else edges)


def leaves(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(value, dict | list):
            yield from leaves(value)
        elif isinstance(value, int) or (isinstance(value, str) and value[-1].isdigit()):
            yield node, key


@settings(max_examples=600)
@given(st.integers(0, 7), st.randoms(use_true_random=False))
def test_no_mutation_gets_a_false_statement_past_the_verifier(which, random):
    content = copy.deepcopy(originals()[which].content)
    for part in random.sample(["claim", "claim", "problem", "problem", "inner", "outer"], random.randint(1, 2)):
        for node, key in random.choices(list(leaves(content[part] or [0])), k=1):
            change = Fraction(random.choice([1, -1]), random.choice([1, 1, 7, 1000, 10**5]))
            value = Fraction(node[key]) + change
            node[key] = (
                not node[key] if isinstance(node[key], bool) else int(value) if value.denominator == 1 else str(value)
            )
    try:
        cc.verify(cc.Certificate(content))
    except cc.CertificateError:
        return
    claim, problem = content["claim"], content["problem"]
    if problem["kind"] == "copositivity":
        least = simplex_minimum(floats(problem["M"]))
        assert claim["copositive"] == (least > -1e-12) and claim.get("strictly", False) == (least > 1e-12)
    elif (optimum := optimum_of(problem)) is not None:
        assert float(Fraction(claim["lower"])) - 1e-12 <= optimum <= float(Fraction(claim["upper"])) + 1e-12


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("claim", "lower"), "0.51", "claim.lower is past"),
        (("claim", "upper"), "0.49", "claim.upper is past"),
        (("inner", "y"), ["0.6"], "row .* is negative"),
        (("inner", "shift"), -1, "at least 0"),
        (("inner", "copositive", "cone"), "absent", "unknown cone"),
        (("inner", "copositive", "cone"), "O", "an outer cone"),
        (("version",), 4, "upgrade"),
        (("claim", "lower"), 0.25, "must be an integer, or a string"),
        (("claim", "lower"), "1/0", "must be an integer, or a string"),
        (("claim", "optimal"), True, "unknown member"),
    ],
)
def test_a_damaged_certificate_is_rejected_with_the_failing_condition(path, value, message):
    node = content = copy.deepcopy(originals()[0].content)
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    with pytest.raises(cc.CertificateError, match=message):
        cc.verify(cc.Certificate(content))


def test_a_truncated_file_and_huge_claims_are_refused(tmp_path):
    path = tmp_path / "proof.json"
    originals()[2].save(path)
    text = path.read_text()
    assert cc.verify(path) == originals()[2].statement
    path.write_text(text[:-20])
    with pytest.raises(cc.CertificateError, match="line"):
        cc.verify(path)
    for old, new in (('"n":5', '"n":1000000000'), ('"cone":"P+N","r":0', '"cone":"K","r":150')):
        path.write_text(text.replace(old, new))
        with pytest.raises(cc.TooLargeError):
            cc.verify(path)


def test_the_verifier_loads_no_solver_or_engine():
    script = "import sys, copocone; [copocone.verify(path) for path in sys.argv[1:]]; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script, *SAMPLES.glob("v*.json")], check=True, capture_output=True)
    loaded = set(run.stdout.decode().split())
    assert "flint" in loaded and not loaded & {"picos", "cvxopt", "highspy", "scs", "numba", "copocone.engines"}


@pytest.mark.parametrize(("name", "statement"), json.loads((SAMPLES / "statements.json").read_text()).items())
def test_stored_certificates_of_each_version_keep_verifying(name, statement):
    assert cc.verify(SAMPLES / name) == statement
    assert cc.Certificate.load(SAMPLES / name).explain().startswith(statement)
