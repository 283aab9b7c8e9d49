import numpy as np
import pytest
from hypothesis import given
from known import (
    ICOSAHEDRON,
    PADDED_HORN,
    PROGRAMS,
    cycle,
    random_graph,
    random_symmetric,
    simplex_minimum,
    symmetric_matrices,
)
from random_programs import brute_force, random_program

import copocone as cc


def only_improves(bounds):
    lowers, uppers = [step.lower for step in bounds.history], [step.upper for step in bounds.history]
    return lowers == sorted(lowers) and uppers == sorted(uppers, reverse=True) and lowers[-1] == bounds.lower


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (cc.problems.stqp(ICOSAHEDRON), 1 / 3),
        (cc.problems.stqp(PADDED_HORN), 0),
        (cc.problems.stqp(-ICOSAHEDRON, sense="max"), -1 / 3),
    ]
    + [(cc.Model(p["C"], p["A"], p["b"]), value) for p, value in zip(PROGRAMS[3:], (-336, -238, 63), strict=True)],
)
def test_refine_closes_the_gap_where_the_hierarchies_stall(model, optimum):
    bounds = model.refine(gap=1e-6)
    assert (bounds.status, bounds.safe) == ("optimal", True) and bounds.gap <= 1e-6
    assert bounds.lower <= optimum <= bounds.upper and only_improves(bounds)
    assert "at least" in cc.verify(bounds.certificate())


@given(symmetric_matrices(largest=7))
def test_refine_is_a_global_solver_for_standard_qps(Q):
    bounds = cc.problems.stqp(Q).refine(gap=1e-8)
    assert bounds.status == "optimal" and bounds.lower - 1e-13 <= simplex_minimum(Q) <= bounds.upper + 1e-13


def test_twenty_random_standard_qps_of_order_100_end_optimal():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        U = rng.random((100, 100))
        Q = np.triu(U) + np.triu(U, 1).T if seed % 2 else random_symmetric(rng, 100)
        assert cc.problems.stqp(Q).refine(gap=1e-6).status == "optimal", seed


@pytest.mark.corpus
def test_mann_a9_is_solved(data):
    bounds = cc.read(data / "dimacs/MANN_a9.clq", "clique").refine(gap=1e-6)
    assert (bounds.status, bounds.lower, bounds.upper) == ("optimal", 16, 16)
    assert [*dict.fromkeys(step.name for step in bounds.history)] == ["adaptive", "P+N", "exact search"]
    assert "exactly 16" in cc.verify(bounds.certificate())


def test_a_higher_level_tightens_a_reformulation():
    program = random_program(20)
    model = cc.problems.burer(**program)
    bounds = model.refine(gap=1e-2)
    assert bounds.gap <= 1e-2 < model.bound().gap and only_improves(bounds)
    assert bounds.lower <= brute_force(program) + 1e-10


def test_refine_stops_at_its_time_limit_and_at_a_loose_gap():
    hard = cc.problems.stable_set(random_graph(np.random.default_rng(0), 250, 0.1)).refine(time_limit=1)
    assert hard.status == "time_limit" and hard.lower < hard.upper
    assert cc.problems.stqp(np.eye(5) + cycle(5)).refine(gap=0.2).inner.cone == "P+N"
    with pytest.raises(cc.InputError, match="gap"):
        cc.problems.stqp([[1]]).refine(gap=-1)


def test_a_named_cone_is_climbed_from_its_level_and_may_be_a_plugin():
    class Entrywise(type(cc.cone("I"))):
        name = "mine"

    model = cc.problems.stqp(cc.gallery.horn())
    bounds = model.refine(inner=Entrywise(2))
    names = [name for name in dict.fromkeys(step.name for step in bounds.history) if name.startswith("mine")]
    assert names == ["mine_2", "mine_3", "mine_4", "mine_5"]
    assert bounds.status == "optimal" and bounds.lower <= 0 <= bounds.upper
