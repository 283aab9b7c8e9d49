import csv

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import cycle, random_graph, seeds, simplex_minimum, stability_number, symmetric_matrices
from scipy import sparse

import copocone as cc


@given(
    symmetric_matrices(largest=6),
    seeds,
    st.sampled_from(["min", "max"]),
    st.sampled_from([("P+N", "adaptive"), ("I", "O")]),
)
def test_stqp_brackets_the_brute_forced_optimum(Q, seed, sense, cones):
    c, sign = np.random.default_rng(seed).normal(size=len(Q)), 1 if sense == "min" else -1
    optimum = sign * simplex_minimum(sign * (Q + (c[:, None] + c) / 2))
    bounds = cc.problems.stqp(Q, c, sense).bound(*cones, r=2)
    x = bounds.x
    assert bounds.safe and bounds.lower - 1e-13 <= optimum <= bounds.upper + 1e-13
    assert x.min() >= 0 and x.sum() == pytest.approx(1)
    assert x @ Q @ x + c @ x == pytest.approx(bounds.upper if sense == "min" else bounds.lower, abs=1e-9)


@given(seeds, st.integers(1, 12), st.floats(0, 1))
def test_graph_bounds_bracket_the_brute_forced_optimum(seed, n, density):
    graph = random_graph(np.random.default_rng(seed), n, density)
    alpha = stability_number(graph)
    for model in (cc.problems.stable_set(sparse.csr_array(graph)), cc.problems.clique(1 - np.eye(n) - graph)):
        bounds = model.bound()
        assert bounds.safe and bounds.lower == alpha == bounds.x.sum() <= bounds.upper
        assert bounds.x @ graph @ bounds.x == 0


def test_bounds_that_leave_one_integer_value_are_optimal():
    bounds = cc.problems.stable_set(cycle(5)).bound()
    assert (bounds.status, bounds.lower, bounds.upper) == ("optimal", 2, pytest.approx(5**0.5))


def test_a_networkx_graph_keeps_its_names():
    graph = nx.Graph([("a", "b"), ("b", "c"), ("a", "c"), ("c", "d")])
    graph["a"]["b"]["weight"] = 0
    assert cc.problems.clique(graph).bound().solution == {"clique": ["a", "b", "c"]}


def test_a_triangle_of_a_graph_and_loops_warn():
    with pytest.warns(UserWarning, match="either triangle"):
        assert cc.problems.stable_set(np.triu(cycle(6))).bound().lower == 3
    with pytest.warns(UserWarning, match="loop"):
        cc.problems.clique(np.eye(2))


def test_bad_stqp_arguments_are_named():
    with pytest.raises(cc.InputError, match="c is a vector of length 3, but Q is 2 x 2"):
        cc.problems.stqp(np.eye(2), [1, 2, 3])
    with pytest.raises(cc.InputError, match="sense is 'up'"):
        cc.problems.stqp(np.eye(2), sense="up")


@pytest.mark.corpus
@pytest.mark.parametrize(
    ("file", "problem", "value"),
    [
        ("hamming6-4.clq", "clique", 4),
        ("MANN_a9.clq", "clique", 17.4750),
        ("1et.64.txt", "stable-set", 18.8),
        ("keller4.clq", "clique", 13.4659),
        ("brock200_1.clq", "clique", 27.1967),
    ],
)
def test_stable_set_table_is_met_from_the_safe_side(data, file, problem, value):
    bounds = cc.read(data / "dimacs" / file, problem).bound()
    assert bounds.safe and value - 5e-5 <= bounds.upper <= value * (1 + 1e-4)


@pytest.mark.corpus
def test_the_search_finds_every_published_optimum(data):
    problems = {"clique_number": "clique", "stability_number": "stable-set"}
    rows = [row for row in csv.DictReader((data / "optima.csv").read_text().splitlines()) if row["problem"] in problems]
    assert rows
    for row in rows:
        found = cc.read(data / row["file"], problems[row["problem"]]).bound(inner=None).lower
        assert 0 <= int(row["value"]) - found <= 2 * ("brock" in row["file"]), row["file"]
