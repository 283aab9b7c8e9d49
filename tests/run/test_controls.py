"""A start point, a node limit, and the callback's point and stop."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import networkx as nx
import numpy as np
import picos
import pytest
from tree.mixed_programs import hard_knapsack

import copocone as cc

pytestmark = pytest.mark.filterwarnings("error")

problems = cc.problems
Q = np.array([[1.0, -3, 1], [-3, 2, 0], [1, 0, -1]])
FLOW = np.array([[0, 5, 2], [1, 0, 3], [7, 4, 0]])
SWITCHES = """min
 - x - 2 y + 3 z - w
st
 cap: x + y <= 7
 shut: z = 0 -> x + w <= 1
 open: z = 1 -> y - x >= 1
bounds
 x <= 4
 2 <= y <= 5
 w <= 3
binary
 z
semi
 y
sos
 S1:: x:1 w:2
end
"""


def form(x):
    return np.asarray(x) @ Q @ x


def plain_copy(model):
    return cc.Model(model.C, model.A, model.b, model.senses)


def knapsack():
    return problems.burer(Q, A_ub=[[2, 3, 1]], b_ub=[11], ub=6, integer=[0, 1], names="abc")


def hard_qubo(n=14, seed=3):
    matrix = np.random.default_rng(seed).integers(-20, 21, (n, n))
    points = np.array(list(product((0, 1), repeat=n)))
    return problems.qubo(matrix), ((points @ matrix) * points).sum(axis=1).min()


# For each family: the model, a feasible point, its value, an infeasible point, and what that violates.
CASES = {
    "qp": (knapsack, [1, 1, 2.5], form([1, 1, 2.5]), [6, 6, 0], r"row 'A_ub\[0\]' is 30, but must be at most 11"),
    "box": (lambda: problems.box_qp(Q), [0.5, 0.5, 0], -0.75, [2, 0, 0], "'x1' is 2, but must be at most 1"),
    "qubo": (lambda: problems.qubo(Q), [0, 0, 1], -1, [0.5, 0, 0], "'x1' is 0.5, but must be an integer"),
    "stqp": (lambda: problems.stqp(Q), [0.5, 0.5, 0], -0.75, [1, 1, 0], "row 'sum' is 2, but must be 1"),
    "l1": (lambda: problems.l1_ball(Q), [0.25, -0.25, 0], form([0.25, -0.25, 0]), [1, 1, 0], "l1 norm is 2"),
    "hull": (lambda: problems.polytope_qp(Q, None, 2 * np.eye(3)), [1, 1, 0], -3, [3, 0, 0], "distance .* is 1$"),
    "cut": (lambda: problems.max_cut(nx.cycle_graph(6)), [0, 0, 0, 0, 1, 1], 2, [2, 0, 0, 0, 0, 0], "at most 1"),
    "stable": (lambda: problems.stable_set(nx.path_graph("abc")), [0, 1, 0], 1, [1, 1, 0], "'a' and 'b' are both"),
    "clique": (lambda: problems.clique(nx.path_graph("abc")), [0, 1, 0], 1, [1, 0, 1], "are not adjacent"),
    "qap": (lambda: problems.qap(FLOW, FLOW), [0, 1, 2], (FLOW**2).sum(), [0, 0, 2], "location 1"),
    "all quadratic": (
        lambda: problems.all_quadratic(Q, [np.eye(3)], [0.6], ["<="]),
        [0.5, 0.25, 0.25],
        form([0.5, 0.25, 0.25]),
        [1, 0, 0],
        r"row 'A\[0\]' is 1",
    ),
    "plain": (lambda: cc.Model(Q, [np.diag([1, 2, 3])], [6]), [1, 1, 1], -2, [1, 0, 0], r"A\[0\]x is 1"),
    "detected": (lambda: plain_copy(problems.qubo(Q)), [1, 0, 0, 1, 1, 1, 0], -1, [1] * 7, r"A\[\d+\]x"),
}


def first_point(bounds):
    """The first step with a feasible value, and that value."""
    step = next(step for step in bounds.history if np.isfinite([step.lower, step.upper]).any())
    return step, step.upper if np.isfinite(step.upper) else step.lower


@pytest.mark.parametrize("name", CASES)
def test_a_feasible_start_is_the_first_incumbent_and_can_be_proved(name):
    make, start, value, _, _ = CASES[name]
    bounds = make().refine(start=start, time_limit=0)
    step, first = first_point(bounds)
    assert step.name == "start" and first == pytest.approx(value)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the certificate proves only the lower bound")
        assert cc.verify(bounds.certificate())


@pytest.mark.parametrize("name", CASES)
def test_an_infeasible_start_is_named_and_costs_nothing(name):
    make, _, _, start, broken = CASES[name]
    given = np.array(start, dtype=float)
    with pytest.warns(UserWarning, match=broken):
        bounds = make().refine(start=given)
    alone = make().refine()
    assert bounds.status == "optimal" and given.tolist() == start
    assert (bounds.lower, bounds.upper) == pytest.approx((alone.lower, alone.upper), rel=1e-3)


def test_an_infeasible_start_guides_the_first_point():
    # Every vertex of the box is a local minimum, and the row cuts off the start alone.
    model = problems.burer(-np.eye(4), np.ones(4), A_ub=[[0, 0, 0, 1]], b_ub=[1], ub=[1, 1, 1, 5])
    with pytest.warns(UserWarning, match="serves only as a guess"):
        step, _ = first_point(model.refine(start=[1, 0, 1, 2]))
    assert step.x.tolist() == [1, 0, 1, 1]


def test_a_note_says_that_a_start_has_given_no_point():
    with pytest.warns(UserWarning, match="serves only as a guess"):
        bounds = knapsack().refine(start=[6, 6, 0], time_limit=0)
    assert "no point at or near the start was proved feasible" in bounds.notes


def test_a_start_by_name_takes_a_missing_name_for_zero():
    import pandas as pd

    for start in ({"c": 2, "a": 1}, {"x": {"c": 2, "a": 1}}, pd.Series({"c": 2, "a": 1})):
        assert first_point(knapsack().refine(start=start))[0].x.tolist() == [1, 0, 2]
    assert first_point(problems.qap(FLOW, FLOW).refine(start={"x1": 2, "x2": 3, "x3": 1}))[0].x.tolist() == [1, 2, 0]


def test_a_start_that_presolve_cuts_off_still_counts():
    bounds = problems.box_qp(np.zeros((2, 2)), [1, -1]).refine(start=[0.5, 0.25], time_limit=0)
    assert first_point(bounds)[0].x.tolist() == [0.5, 0.25]


def test_a_start_needs_no_values_for_auxiliary_variables(tmp_path):
    (tmp_path / "p.lp").write_text(SWITCHES)
    model = cc.read(tmp_path / "p.lp")
    for x, y, z, w in product((0, 1, 3), (0, 1, 4), (0, 1), (0, 2)):
        is_feasible = y != 1 and x * w == 0 and (y - x >= 1 if z else x + w <= 1)
        if is_feasible:
            assert first_point(model.refine(start=[x, y, z, w], time_limit=0))[0].x.tolist() == [x, y, z, w]
        else:
            with pytest.warns(UserWarning, match="'shut'|'open'|'y' is 1|one of 'x' and 'w'"):
                model.refine(start=[x, y, z, w], time_limit=0)


def test_a_start_within_a_solvers_tolerance_is_repaired_in_silence():
    step, _ = first_point(knapsack().refine(start=[1 + 1e-7, 1, 6 + 1e-6]))
    assert step.name == "start" and step.x == pytest.approx([1, 1, 6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1, 2]}, "each of 3 variables"),
        ({"start": [1, 2, np.nan]}, r"start\[2\] is NaN"),
        ({"start": {"d": 1}}, "'d', which is not among the variables 'a', 'b', 'c'"),
        ({"start": {"a": "one"}}, r"start\['a'\]"),
        ({"node_limit": -1}, "node_limit is -1"),
        ({"node_limit": 2.5}, "node_limit is 2.5"),
    ],
)
def test_a_bad_control_is_refused(options, message):
    with pytest.raises(cc.InputError, match=message):
        knapsack().refine(**options)


def program_of(model):
    X = picos.SymmetricVariable("X", model.n)
    problem = picos.Problem()
    problem.set_objective("min", picos.Constant(model.C) | X)
    for A, b in zip(model.A, model.b, strict=True):
        problem.add_constraint(picos.Constant(A.toarray()) | X == b)
    program = cc.Program(problem)
    program.add_completely_positive(X)
    return program, X


def test_a_program_starts_from_its_matrix():
    program, X = program_of(problems.qubo(Q))
    v = np.array([1, 0, 0, 1, 1, 1, 0])
    bounds = program.refine(start={"X": np.outer(v, v)})
    step, value = first_point(bounds)
    assert (step.name, step.x, X.value) == ("start", None, None) and value == pytest.approx(-1)
    assert bounds.upper == pytest.approx(-3)
    with pytest.warns(UserWarning, match="linear row"):
        program.refine(start={"X": np.ones((7, 7))})
    with pytest.raises(cc.InputError, match="'Y'"):
        program.refine(start={"Y": 1})


def test_a_program_says_when_it_has_no_use_for_a_start():
    t = picos.RealVariable("t")
    problem = picos.Problem()
    problem.set_objective("max", t)
    program = cc.Program(problem)
    program.add_copositive(picos.I(2) - t * picos.J(2, 2))
    with pytest.warns(UserWarning, match="start is ignored"):
        assert program.refine(start={"t": 0}).lower == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("limit", [0, 1, 2, 7])
def test_a_node_limit_is_met_exactly_and_the_bounds_hold(limit):
    model = hard_knapsack()
    optimum = model.refine().lower
    bounds = model.refine(node_limit=limit)
    assert (bounds.status, bounds.nodes) == ("bounded", limit) and bounds.lower <= optimum <= bounds.upper
    assert bounds.notes == (f"the node limit of {limit} was reached: raise it to close the gap further",)
    assert cc.verify(bounds.certificate())


def test_a_node_limit_holds_on_workers():
    with ThreadPoolExecutor(2) as executor:
        bounds = hard_knapsack().refine(node_limit=12, executor=executor)
    assert (bounds.status, bounds.nodes) == ("bounded", 12)


def test_a_node_limit_that_is_not_reached_leaves_no_note():
    model, optimum = hard_qubo()
    bounds = model.refine(node_limit=10**6)
    assert (bounds.status, bounds.upper, bounds.notes) == ("optimal", optimum, ())


def test_a_node_limit_ends_an_exact_search():
    bounds = problems.stable_set(nx.gnp_random_graph(100, 0.2, seed=1)).refine(node_limit=1)
    assert bounds.status == "bounded" and "node limit" in bounds.notes[0]


def test_each_step_has_the_point_behind_its_bound():
    def spoil(step):
        if step.x is not None:
            step.x[:] = 9

    bounds = knapsack().refine(start=[1, 1, 2.5], progress=spoil)
    steps = pickle.loads(pickle.dumps(bounds.history))
    assert [form(step.x) for step in steps] == pytest.approx([step.upper for step in steps])
    assert steps[-1].x.tolist() == bounds.x.tolist() != steps[0].x.tolist()


def test_a_step_is_built_and_compared_without_its_point():
    step = cc.Step("tree", 1.0, 0.0, 2.0)
    assert step.x is None and {step} == {cc.Step("tree", 1.0, 0.0, 2.0, x=np.ones(2))}


@pytest.mark.parametrize("calls", [1, 2, 4])
@pytest.mark.parametrize("kind", ["bound", "refine", "program"])
def test_stop_iteration_ends_the_run_with_its_bounds(kind, calls):
    model, optimum = hard_qubo(10 if kind == "program" else 14)
    seen = []

    def stop(step):
        seen.append(step)
        if len(seen) == calls:
            raise StopIteration

    run = program_of(model)[0].refine if kind == "program" else getattr(model, kind)
    bounds = run(progress=stop)
    assert len(seen) <= calls and bounds.lower <= optimum + 1e-9 and optimum <= bounds.upper + 1e-9
    assert bounds.status == "interrupted" or (calls > 1 and bounds.status == "optimal")
    assert model.refine().status == "optimal"
