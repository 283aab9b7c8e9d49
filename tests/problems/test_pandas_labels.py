"""Shuffled pandas arguments give the model of plain arrays in the first argument's order."""

import networkx as nx
import numpy as np
import pytest

import copocone as cc
from copocone import problems

pd = pytest.importorskip("pandas")

NAMES = ["d", "a", 7, "b"]
rng = np.random.default_rng(0)
Q, P = (M + M.T for M in rng.integers(-4, 5, (2, 4, 4)))
c = np.array([1, -2, 3, -5])
A = np.array([[1, 2, 0, 1], [3, 0, 1, 1]])
EDGES = nx.to_numpy_array(nx.path_graph(4))


class Plain:
    first = square = vector = rows = sides = staticmethod(lambda value: value)


class Shuffled:
    first = staticmethod(lambda M: pd.DataFrame(M, NAMES, NAMES).iloc[:, [1, 2, 3, 0]])
    square = staticmethod(lambda M: pd.DataFrame(M, NAMES, NAMES).iloc[[2, 0, 3, 1], ::-1])
    vector = staticmethod(lambda v: pd.Series(v, NAMES).iloc[[3, 0, 1, 2]])
    rows = staticmethod(lambda M: pd.DataFrame(M, ["r", "s"], NAMES).iloc[:, [2, 3, 1, 0]])
    sides = staticmethod(lambda b: pd.Series(b, ["r", "s"]).iloc[::-1])


WITH_VARIABLES = {
    "stqp": lambda f: problems.stqp(f.first(Q), f.vector(c)),
    "qubo": lambda f: problems.qubo(f.first(np.triu(Q)), f.vector(c)),
    "box_qp": lambda f: problems.box_qp(f.first(Q), f.vector(c), f.vector([0, -1, -2, -3]), f.vector([1, 2, 3, 4])),
    "l1_ball": lambda f: problems.l1_ball(f.first(Q), f.vector(c)),
    "polytope_qp": lambda f: problems.polytope_qp(f.first(Q), f.vector(c), f.rows(A)),
    "all_quadratic": lambda f: problems.all_quadratic(f.first(Q), [f.square(P)], [9], "<=", c=f.vector(c)),
    "burer": lambda f: problems.burer(
        f.first(Q),
        f.vector(c),
        A_ub=f.rows(A),
        b_ub=f.sides([4, 7]),
        A_eq=f.vector([1, 1, 0, 2]),
        b_eq=[2],
        ub=f.vector([1, 2, 3, 4]),
        binary=f.vector([True, False, False, False]),
        integer=f.vector([False, True, False, True]),
        quadratic=[(f.square(P), f.vector(c), "<=", 30)],
    ),
}
OTHERS = {
    "Model": lambda f: cc.Model(f.first(Q), [f.square(P), f.square(Q)], [1, 2]),
    "stable_set": lambda f: problems.stable_set(f.first(EDGES), f.vector([1, 2, 3, 9])),
    "clique": lambda f: problems.clique(f.first(EDGES), f.vector([1, 2, 3, 9])),
    "max_cut": lambda f: problems.max_cut(f.first(Q - np.diag(Q.diagonal()))),
    "qap": lambda f: problems.qap(f.first(np.triu(Q)), f.first(P)),
}


@pytest.mark.parametrize("name", WITH_VARIABLES | OTHERS)
def test_labels_are_matched(name):
    plain, labelled = map((WITH_VARIABLES | OTHERS)[name], (Plain, Shuffled))
    assert labelled._statements() == plain._statements()


@pytest.mark.parametrize("name", WITH_VARIABLES)
def test_labels_name_the_solution(name):
    bounds = WITH_VARIABLES[name](Shuffled).refine()
    assert [bounds.solution["x"].get(label, 0) for label in NAMES] == bounds.x.tolist()


def test_labels_name_vertices_facilities_and_locations():
    assert OTHERS["stable_set"](Shuffled).refine().solution == {"stable set": ["a", "b"]}
    weights = pd.Series({"c": 5, "a": 1, "b": 2})
    assert problems.clique(nx.path_graph("abc"), weights).refine().solution == {"clique": ["b", "c"]}
    flow = pd.DataFrame([[0, 1], [0, 0]], ["mill", "shop"], ["mill", "shop"])
    distance = pd.DataFrame([[0, 5], [2, 0]], ["dale", "hill"], ["dale", "hill"])
    assert problems.qap(flow, distance).refine().solution == {"locations": {"mill": "hill", "shop": "dale"}}


def test_default_labels_give_way_by_position_and_digits_match_numbers():
    expected = problems.box_qp(Q, c)._statements()
    frames = pd.DataFrame(Q), pd.DataFrame(Q, columns=NAMES), pd.DataFrame(Q, columns=list("0123"))
    assert all(problems.box_qp(frame, pd.Series(c))._statements() == expected for frame in frames)
    assert problems.box_qp(pd.DataFrame(Q), pd.Series(c).sort_values())._statements() == expected
    assert list(problems.box_qp(pd.DataFrame(Q)).refine().solution["x"]) == ["x1", "x2", "x3", "x4"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": pd.Series(c, ["d", "a", 7, "z"])}, "'z' is among the entries of c, but not among the rows of Q"),
        ({"c": pd.Series(c[:3], NAMES[:3])}, "'b' is among the rows of Q, but not among the entries of c"),
        ({"ub": pd.Series(c, ["d", "a", "a", "b"])}, "the entries of ub have the label 'a' 2 times"),
        ({"Q": pd.DataFrame(Q, NAMES, list("wxyz"))}, "'w' is among the columns of Q"),
        ({"Q": pd.DataFrame(Q, list("aabc"), list("aabc"))}, "the rows of Q have the label 'a' 2 times"),
        ({"A_ub": Shuffled.rows(A), "b_ub": pd.Series({"r": 1, "t": 2})}, "'t' is among the entries of b_ub"),
    ],
)
def test_labels_that_do_not_match_are_an_error(arguments, message):
    with pytest.raises(cc.InputError, match=message):
        problems.burer(**{"Q": Shuffled.first(Q), **arguments})
