import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import (
    HORN,
    PORTFOLIO,
    PROGRAMS,
    burer_by_hand,
    planted_program,
    random_graph,
    random_symmetric,
    seeds,
    simplex_minimum,
    symmetric_matrices,
)
from scipy import sparse

import copocone as cc
from copocone.engines.splitting import iteration

ENGINES = [
    ("splitting", "P+N", "adaptive"),
    ("splitting", "K", "O"),
    ("scs", "Q", "O"),
    ("cvxopt", "K", "O"),
    ("cvxopt", "I", "O"),
    ("clarabel", "K", "O"),
    ("rowgen", "I", "adaptive"),
]


@pytest.mark.parametrize(("solver", "inner", "outer"), ENGINES)
@settings(max_examples=8)
@given(Q=symmetric_matrices(largest=6), seed=seeds)
def test_an_engine_stopped_early_is_never_on_the_wrong_side(solver, inner, outer, Q, seed):
    C, A, b, planted = planted_program(np.random.default_rng(seed), 4, 3)
    for model, optimum in ((cc.problems.stqp(Q), simplex_minimum(Q)), (cc.Model(C, A, b), planted)):
        for iterations in (1, 10, 100):
            bounds = model.bound(inner, outer, 1, solver=solver, max_iterations=iterations)
            assert -math.inf < bounds.lower <= optimum + 1e-14 and optimum - 1e-14 <= bounds.upper


@pytest.mark.parametrize("route", [{}, {"inner": "I", "outer": "O", "r": 2}, {"solver": "cvxopt"}])
@pytest.mark.parametrize(("objective", "mass"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1e8, 1e8)])
def test_scaled_data_gives_scaled_bounds(objective, mass, route):
    C, A, b = (np.array(PROGRAMS[1][key], dtype=float) for key in "CAb")
    rows = np.array([1e-8, 1e8, 1, 1e-4, 1e6])
    plain = cc.Model(C, A, b).bound(**route)
    scaled = cc.Model(C * objective, A * rows[:, None, None], b * rows * mass).bound(**route)
    assert np.array([scaled.lower, scaled.upper]) / (objective * mass) == pytest.approx(
        [plain.lower, plain.upper], rel=1e-5
    )
    assert scaled.safe


@pytest.mark.parametrize(
    "constraints",
    [
        ([np.eye(3)], [1], ["<="]),
        ([-np.eye(3)], [-1], [">="]),
        ([np.diag([1.0, 0, 0]), np.diag([0, 1.0, 1])], [1, 2]),
        ([4 * np.eye(3) - 1], [1]),
        ([np.diag([2.0, -1, 1]), np.diag([-1.0, 2, 1])], [1, 1]),
    ],
)
def test_constraints_that_bound_the_mass_make_the_bounds_safe(constraints):
    bounds = cc.Model(random_symmetric(np.random.default_rng(1), 3), *constraints).bound()
    assert bounds.safe and bounds.gap < 1e-5


def test_an_unbounded_set_of_optima_is_reported_as_not_safe():
    bounds = cc.Model(np.diag([1, 0, 0]), [np.diag([1, 0, 0]), np.diag([0, 1, -1])], [2, 0]).bound()
    assert bounds.lower == pytest.approx(2, abs=1e-5)
    assert not bounds.safe and "bound the variables" in str(bounds)


def test_an_engine_that_does_not_converge_says_so():
    bounds = cc.problems.stqp(HORN).bound("K", r=1, max_iterations=3)
    assert bounds.inner.status == "iteration_limit" and "did not converge" in str(bounds)
    assert bounds.safe and -1.01 < bounds.lower < -1e-4


def test_auto_falls_back_when_an_engine_fails(monkeypatch):
    monkeypatch.setattr(iteration, "solve", lambda task: 1 / 0)
    bounds = cc.problems.stqp(PORTFOLIO).bound()
    assert (bounds.status, bounds.inner.engine) == ("optimal", "clarabel")


def test_a_large_cone_without_the_structure_goes_to_scs():
    class Doubled(cc.ConeApproximation):
        name, side = "doubled", "inner"

        def representation(self, n):
            single = cc.cone("P+N").representation(n)
            return cc.Representation(sparse.vstack([single.rows] * 2), sparse.vstack([single.gram] * 2), (n,))

    model = cc.problems.stable_set(random_graph(np.random.default_rng(0), 40))
    bounds = model.bound(Doubled(), tol=1e-5)
    assert bounds.inner.engine == "scs" and bounds.safe
    assert bounds.upper == pytest.approx(model.bound().upper, rel=1e-4)


def test_many_sparse_constraints_agree_with_the_one_constraint_form():
    n = 60
    graph = random_graph(np.random.default_rng(0), n)
    edges = [sparse.coo_array(([1, 1], ([i, j], [j, i])), shape=(n, n)) for i, j in np.argwhere(np.triu(graph))]
    bounds = cc.Model(-np.ones((n, n)), [np.eye(n), *edges], [1] + [0] * len(edges)).bound()
    expected = cc.problems.stable_set(graph).bound()
    assert bounds.safe and -bounds.lower == pytest.approx(expected.upper, rel=1e-5)
    assert -bounds.upper <= expected.lower


@pytest.mark.parametrize("solver", ["auto", "splitting", "cvxopt", "clarabel", "scs"])
@pytest.mark.parametrize("seed", range(3))
def test_a_feasible_set_with_no_interior_is_bounded(seed, solver):
    rng = np.random.default_rng(seed)
    Q, weights = np.round(5 * random_symmetric(rng, 4)), rng.integers(1, 6, size=4)
    A = np.block([[weights, np.zeros(4), 1], [np.eye(4), np.eye(4), np.zeros((4, 1))]])
    model = cc.Model(*burer_by_hand(np.pad(Q, (0, 5)), np.zeros(9), A, [7, 1, 1, 1, 1], range(4)))
    points = [x for x in (np.arange(16)[:, None] >> np.arange(4)) & 1 if weights @ x <= 7]
    optimum, bounds = min(x @ Q @ x for x in points), model.bound(solver=solver)
    assert bounds.lower <= optimum <= bounds.upper
    if solver != "scs":
        assert bounds.lower == pytest.approx(model.bound(outer=None, solver="splitting").lower, abs=1e-3)


@given(seeds, st.integers(1, 6), st.sampled_from("IO"))
def test_row_generation_agrees_with_all_the_rows(seed, m, name):
    class Stored(cc.ConeApproximation):
        side = cc.cone(name).side

        def representation(self, n):
            return cc.cone(name, 4).representation(n)

    Stored.name = "stored"
    C, A, b, _ = planted_program(np.random.default_rng(seed), 10, m)
    model, nothing = cc.Model(C, A, b), {"inner": None, "outer": None}
    generated, stored = (model.bound(**{**nothing, Stored.side: cone}, r=4) for cone in (name, Stored()))
    assert (generated.lower, generated.upper) == pytest.approx((stored.lower, stored.upper), rel=1e-6, abs=1e-4)
