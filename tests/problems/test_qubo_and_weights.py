import csv

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from known import seeds

import copocone as cc
from copocone.cli import main

POINTS = (np.arange(64)[:, None] >> np.arange(6)) & 1


@pytest.mark.filterwarnings("error")
@given(seeds)
def test_a_triangle_and_a_dictionary_pose_the_same_qubo(seed):
    rng = np.random.default_rng(seed)
    Q, c, names = np.triu(rng.integers(-9, 10, (6, 6))), rng.integers(-9, 10, 6), ["a", 7, ("b", 1), "c", 2.5, "d"]
    values = ((POINTS @ Q) * POINTS).sum(axis=1) + POINTS @ c
    assert cc.problems.qubo(Q, c, "max").refine().lower == values.max()
    entries = {(names[i], names[j]): Q[i, j] for i in range(6) for j in range(i, 6)}
    bounds = cc.problems.qubo(entries, dict(zip(names, c, strict=True))).refine()
    x = np.array([bounds.solution["x"][name] for name in names])
    assert bounds.upper == x @ Q @ x + c @ x == values.min()
    assert "minimum" in cc.verify(bounds.certificate())


@pytest.mark.parametrize(
    ("Q", "message"), [({"a": 1}, "pair of names"), ({("a", "b"): "1"}, r"Q\[\('a', 'b'\)\]"), ({}, "empty")]
)
def test_a_bad_dictionary_is_named(Q, message):
    with pytest.raises(cc.InputError, match=message):
        cc.problems.qubo(Q)


def test_the_suffix_or_the_problem_tells_a_qubo_from_a_cut(tmp_path):
    for name in ("q.sparse", "q.txt"):
        (tmp_path / name).write_text("2 3\n1 1 -1\n1 2 -4\n2 2 3\n")
    assert cc.read(tmp_path / "q.sparse").bound().upper == cc.read(tmp_path / "q.txt", "qubo").bound().upper == -6
    for name, problem in (("q.txt", None), ("q.sparse", "max-cut")):
        with pytest.warns(UserWarning, match="--problem qubo"):
            assert cc.read(tmp_path / name, problem).problem == "max-cut"


def test_the_sense_is_for_a_bare_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Q.csv").write_text("1,-2\n-2,2\n")
    result = CliRunner().invoke(main, "bound Q.csv --problem qubo --sense max --solution best.sol")
    assert result.exit_code == 0 and (tmp_path / "best.sol").read_text() == "x1 0\nx2 1\n"
    result = CliRunner().invoke(main, "bound Q.csv --problem max-cut --sense min")
    assert result.exit_code == 2 and "bare matrix" in result.stderr


@pytest.mark.parametrize("first", [0, 50])
def test_weighted_cliques_agree_with_networkx(first):
    for seed in range(first, first + 50):
        rng = np.random.default_rng(seed)
        graph = nx.gnp_random_graph(int(rng.integers(2, 25)), rng.uniform(0.2, 0.9), seed)
        weights = rng.integers(seed % 2, 10 ** rng.integers(1, 4), len(graph)) + np.eye(len(graph), dtype=int)[0]
        nx.set_node_attributes(graph, dict(enumerate(weights.tolist())), "w")
        heaviest = nx.max_weight_clique(graph, "w")[1]
        bounds = cc.problems.clique(graph, "w").refine()
        assert (bounds.lower, bounds.upper, bounds.x @ weights) == (heaviest,) * 3, seed
        assert f"exactly {heaviest}." in cc.verify(bounds.certificate())
        tenths = cc.problems.stable_set(nx.complement(graph), weights / 10).bound()
        assert tenths.lower <= heaviest / 10 * (1 + 1e-15) and heaviest / 10 <= tenths.upper * (1 + 1e-15), seed


def test_dimacs_vertex_weights_are_read(tmp_path):
    (path := tmp_path / "g.clq").write_text("p edge 3 1\nn 1 2\nn 2 2.5\nn 3 4\ne 1 2\n")
    assert (cc.read(path, "clique").refine().lower, cc.read(path, "stable-set").refine().lower) == (4.5, 6.5)


@pytest.mark.parametrize(
    ("weights", "message"), [([1, -1, 1], "vertex 1 is -1"), ([1, 1], "length 2"), ("w", "vertex 0 has no weight")]
)
def test_negative_or_missing_weights_are_an_error(weights, message):
    with pytest.raises(cc.InputError, match=message):
        cc.problems.clique(nx.path_graph(3), weights)


@pytest.mark.corpus
def test_small_public_quadprog_and_qubo_files_bracket_their_optima(data):
    rows = [
        row
        for row in csv.DictReader((data / "optima.csv").read_text().splitlines())
        if row["problem"] in ("quadprog", "qubo")
    ]
    small = [row for row in rows if (data / row["file"]).stat().st_size < 2000]
    assert len(small) > 20
    for row in small:
        bounds, value = cc.read(data / row["file"]).bound(tol=1e-4), float(row["value"])
        assert bounds.lower - 1e-5 * (1 + abs(value)) <= value <= bounds.upper + 1e-5 * (1 + abs(value)), row["file"]


def test_a_dictionary_with_its_offset_is_told_apart():
    with pytest.raises(cc.InputError, match=r"pass Q\[0\]"):
        cc.problems.qubo(({(0, 1): -1}, 3.0))
