import csv
import gzip
from itertools import permutations, product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import random_graph, random_symmetric, seeds
from random_programs import brute_force

import copocone as cc


@given(seeds, st.integers(1, 4), st.sampled_from(["min", "max"]))
def test_box_qp_brackets_the_brute_forced_optimum(seed, n, sense):
    rng = np.random.default_rng(seed)
    data = {
        "Q": random_symmetric(rng, n),
        "c": rng.normal(size=n),
        "lb": -rng.random(n),
        "ub": 9 * rng.random(n),
        "sense": sense,
    }
    rows = {"A_eq": np.zeros((0, n)), "b_eq": [], "A_ub": np.zeros((0, n)), "b_ub": []}
    optimum = brute_force({**data, **rows, "binary": [], "integer": [], "complementarity": []})
    bounds = cc.problems.box_qp(**data).bound()
    assert bounds.safe and bounds.lower - 1e-12 <= optimum <= bounds.upper + 1e-12
    assert (bounds.upper if sense == "min" else bounds.lower) == pytest.approx(optimum, abs=1e-9)


@settings(max_examples=12)
@given(seeds, st.integers(1, 5), st.sampled_from([1, 0.37]))
def test_qap_brackets_the_brute_forced_optimum(seed, n, scale):
    F, D = np.random.default_rng(seed).integers(-3, 9, size=(2, n, n)) * scale
    optimum = min((F * D[np.ix_(p, p)]).sum() for p in permutations(range(n)))
    bounds = cc.problems.qap(F, D).bound()
    assert bounds.safe and bounds.lower <= optimum <= bounds.upper
    assert (F * D[np.ix_(bounds.x, bounds.x)]).sum() == pytest.approx(optimum) == bounds.upper


@given(seeds, st.integers(1, 8), st.booleans())
def test_max_cut_brackets_the_brute_forced_optimum(seed, n, weighted):
    rng = np.random.default_rng(seed)
    W = random_graph(rng, n) * (random_symmetric(rng, n) if weighted else 1)
    optimum = max(x @ W @ (1 - x) for x in np.array(list(product((0, 1), repeat=n))))
    bounds = cc.problems.max_cut(W).bound()
    assert bounds.safe and bounds.lower <= optimum <= bounds.upper
    assert bounds.x @ W @ (1 - bounds.x) == pytest.approx(optimum, abs=1e-9) == bounds.lower


def test_a_huge_assignment_is_refused():
    with pytest.raises(cc.TooLargeError, match="150 facilities"):
        cc.problems.qap(np.eye(150), np.eye(150))


def test_the_format_settles_the_problem_or_asks_for_it(tmp_path):
    path = tmp_path / "petersen.g6.gz"
    path.write_bytes(gzip.compress(nx.to_graph6_bytes(nx.petersen_graph())))
    with pytest.raises(cc.InputError, match=r"--problem clique\|stable-set\|max-cut"):
        cc.read(path)
    assert [cc.read(path, problem).bound().lower for problem in ("clique", "stable-set", "max-cut")] == [2, 4, 12]
    with pytest.raises(cc.InputError, match="not qap"):
        cc.read(path, "qap")


def test_an_lp_file_keeps_its_constant_sense_and_names(tmp_path):
    path = tmp_path / "MIXED.LP"
    path.write_text(
        "Maximize\n obj: 10 + 3 oil + [ 2 gas ^2 - 2 oil * gas ] / 2\n"
        "Subject To\n c: oil + gas <= 4.5\nBounds\n gas <= 3\nGeneral\n oil\nEnd\n"
    )
    bounds = cc.read(path).bound()
    assert bounds.lower == pytest.approx(22) and bounds.upper >= 22
    assert bounds.solution["x"] in ({"oil": 4, "gas": 0}, {"oil": 3, "gas": 0})


@pytest.mark.corpus
@pytest.mark.parametrize(
    ("file", "bound", "status"),
    [
        ("boxqp/spar020-100-1.in", 706.515, None),
        ("boxqp/spar030-060-1.in", 714.673, None),
        ("boxqp/spar050-050-1.in", 1302.24, None),
        ("boxqp/spar100-050-1.in", 5671.6, None),
        ("qaplib/nug12.dat", 567.99, None),
        ("qaplib/nug15.dat", 1140.55, None),
        ("qaplib/had12.dat", 1652, "optimal"),
        ("qaplib/chr12a.dat", 9552, "optimal"),
        ("qaplib/tai12a.dat", 224416, "optimal"),
    ],
)
def test_burer_table(data, file, bound, status):
    bounds = cc.read(data / file).bound()
    assert (bounds.upper if "boxqp" in file else bounds.lower) == pytest.approx(bound, rel=1e-4)
    assert bounds.safe and status in (None, bounds.status)


@pytest.mark.corpus
@pytest.mark.parametrize(
    "prefixes",
    [
        ("boxqp/spar020", "boxqp/spar030"),
        ("qaplib/nug5", "qaplib/nug7", "qaplib/tai6a"),
        ("maxcut/g05_60",),
        ("qplib/G", "qplib/H", "qplib/QA", "qplib/QPT", "qplib/q", "stqp/DUAL"),
    ],
    ids=lambda prefixes: prefixes[0],
)
def test_small_public_files_bracket_and_reach_their_published_optimum(data, prefixes):
    rows = [
        row
        for row in csv.DictReader((data / "optima.csv").read_text().splitlines())
        if row["file"].startswith(prefixes)
    ]
    assert rows
    for row in rows:
        value, bounds = float(row["value"]), cc.read(data / row["file"]).bound()
        assert bounds.lower - 1e-7 * abs(value) <= value <= bounds.upper + 1e-7 * abs(value), row["file"]
        assert (bounds.upper if row["sense"] == "min" else bounds.lower) == pytest.approx(value, rel=1e-7), row["file"]
        assert bounds.gap <= 1e-4 or "convex" not in row["problem"], row["file"]


def test_matrix_for_a_box_qp_is_read_once(tmp_path):
    (path := tmp_path / "labelled.csv").write_text("1,1,2\n2,2,5\n")
    with pytest.warns(UserWarning, match="read as labels") as caught:
        assert cc.read(path, "box-qp").problem == "box-qp"
    assert len(caught) == 1
