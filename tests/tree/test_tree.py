import _thread
import math
import os
import pickle
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction
from itertools import permutations, product
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tree.mixed_programs import dense_program, enumerated, hard_knapsack, mixed_program, stopped_at

import copocone as cc
from copocone.tree import cuts
from copocone.tree.problem_data import problem_data

SEEDS = range(int(os.environ.get("COPOCONE_SEEDS", 60)))
# Each of these trees has a node that only a combination of rows shows to be empty.
EMPTY_BY_SEVERAL_ROWS = [(mixed_program, 194), *product([dense_program], (62, 122, 132, 194))]


def encloses(lower, upper, optimum):
    tolerance = 1e-8 * (1 + abs(optimum)) if math.isfinite(optimum) else 0
    return lower - tolerance <= optimum <= upper + tolerance


@pytest.mark.parametrize(("kind", "seed"), [*product([mixed_program], SEEDS), *EMPTY_BY_SEVERAL_ROWS])
def test_a_mixed_program_ends_at_the_optimum_of_enumeration_with_a_proof(kind, seed):
    program = kind(seed)
    optimum = enumerated(program)
    bounds = cc.problems.burer(**program).refine()
    assert bounds.safe and bounds.status == ("optimal" if math.isfinite(optimum) else "infeasible")
    assert all(encloses(step.lower, step.upper, optimum) for step in [*bounds.history, bounds])
    certificate = bounds.certificate()
    assert cc.verify(certificate).startswith("No point") == math.isinf(optimum)
    if math.isfinite(optimum):
        lower, upper = (float(Fraction(certificate.content["claim"][end])) for end in ("lower", "upper"))
        assert encloses(lower, upper, optimum) and upper - lower <= bounds.upper - bounds.lower + 1e-8


def test_an_assignment_and_a_cut_are_proved_in_their_own_terms():
    F, D = np.random.default_rng(1).integers(0, 9, size=(2, 7, 7))
    best = min((F * D[np.ix_(p, p)]).sum() for p in permutations(range(7)))
    assert cc.verify(cc.problems.qap(F, D).refine().certificate()).endswith(f"of size 7 is exactly {best}.")
    W = np.triu(np.random.default_rng(2).integers(-3, 9, (13, 13)), 1)
    sides = np.array(list(product([0, 1], repeat=13)))
    best = ((sides @ (W + W.T)) * (1 - sides)).sum(axis=1).max()
    assert cc.verify(cc.problems.max_cut(W + W.T).refine().certificate()).endswith(f"exactly {best}.")


def test_refine_adds_cuts_and_bound_does_not():
    triangle = cc.problems.max_cut(1 - np.eye(5))
    assert triangle.bound().upper == pytest.approx(25 / 4, rel=1e-4) and triangle.bound().nodes == 0
    assert triangle.refine().upper == 6


@given(st.integers(0, 10**6))
def test_every_separated_cut_holds_at_every_vertex(seed):
    rng = np.random.default_rng(seed)
    V = rng.normal(size=(9, 3))
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    terms = cuts.terms_of(cuts.separate(V @ V.T, 9, np.ones(9), cuts.NO_CUTS, rng))

    def activities(Y):
        return np.bincount(terms.entry_rows, terms.values * Y[terms.first, terms.second])

    assert len(terms.lower) and (activities(V @ V.T) < terms.lower).all()
    assert all((activities(np.outer(t, t)) >= terms.lower).all() for t in product([-1, 1], repeat=9))


def test_the_search_for_cuts_ends_on_a_diverged_iterate():
    Y = np.random.default_rng(0).normal(size=(30, 30)) * 10.0 ** np.linspace(0, 30, 30)
    assert len(cuts.separate(Y + Y.T, 30, np.ones(30), cuts.NO_CUTS, np.random.default_rng(0)))


def test_a_tree_with_no_feasible_leaf_proves_infeasibility():
    two_squares = cc.problems.burer(np.eye(2), lb=-9, ub=9, integer=[0, 1], quadratic=[(np.eye(2), None, "==", 21)])
    bounds = two_squares.refine()
    assert bounds.status == "infeasible" and bounds.safe and bounds.nodes
    assert cc.verify(bounds.certificate()).startswith("No point")


def test_branching_that_cannot_end_leaves_valid_bounds_and_names_a_variable():
    horn = 1 - 2 * (np.eye(5, k=1) + np.eye(5, k=-1) + np.eye(5, k=4) + np.eye(5, k=-4))
    bounds = cc.problems.burer(horn, np.ones(5), names=list("abcde")).refine(time_limit=1)
    assert bounds.nodes and bounds.lower <= 1e-6 and bounds.upper == 0
    assert bounds.status == "optimal" or any("'a'" in note for note in bounds.notes)


@pytest.fixture(scope="module")
def solved():
    bounds = hard_knapsack().refine()
    assert bounds.status == "optimal" and bounds.nodes > 4
    return bounds


def test_the_log_counts_the_nodes_and_the_bounds_only_close(solved):
    steps = solved.history
    assert steps[-1].nodes == solved.nodes and max(step.open_nodes for step in steps) > 1
    assert all(np.diff([step.upper for step in steps if step.nodes]) <= 0)
    assert f"{solved.nodes} nodes" in solved.plot(by="time").get_title()


def test_an_interrupt_leaves_valid_bounds_and_a_proof_of_them(solved):
    bounds = hard_knapsack().refine(progress=stopped_at(3, _thread.interrupt_main))
    assert bounds.status == "interrupted" and bounds.lower <= solved.lower < bounds.upper < math.inf
    assert f"at most {bounds.upper:g}" in cc.verify(bounds.certificate())


def test_with_little_memory_the_search_goes_depth_first_and_keeps_no_proof(solved, monkeypatch):
    monkeypatch.setattr("copocone.tree.node_queue.QUEUE_MEMORY_SHARE", 0.0)
    monkeypatch.setattr("copocone.tree.proof.RECORD_MEMORY_SHARE", 0.0)
    bounds = hard_knapsack().refine()
    assert bounds.lower == bounds.upper == solved.lower
    with pytest.warns(UserWarning, match="too large to keep its proof"):
        assert "at most" not in bounds.certificate().statement


class FailingExecutor(ThreadPoolExecutor):
    jobs = 0

    def submit(self, function, *arguments):
        self.jobs += 1
        if self.jobs % 2:
            return super().submit(function, *arguments)
        (future := Future()).set_exception(OSError("the worker has died"))
        return future


def test_a_failed_job_costs_only_its_own_time(solved, monkeypatch):
    monkeypatch.setattr("copocone.tree.worker_pool.MIN_REMOTE_WORK", 0.0)
    with FailingExecutor(2) as executor:
        bounds = hard_knapsack().refine(executor=executor)
    assert executor.jobs > 2 and bounds.lower == bounds.upper == solved.lower
    assert cc.verify(bounds.certificate()).endswith(f"exactly {solved.lower:g}.")


def test_a_pool_of_processes_gives_the_same_optimum_also_once_it_is_broken(solved):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert hard_knapsack().refine(executor=pool).upper == solved.upper
        assert pool.submit(os._exit, 1).exception()
        assert hard_knapsack().refine(executor=pool).upper == solved.upper


def test_what_is_sent_to_a_worker_holds_no_fractions_and_no_cached_values():
    model = cc.problems.burer(np.eye(2), [1, -1], ub=1, quadratic=[(np.eye(2), None, ">=", 0.3)])
    data = problem_data(model._family.reduced, 0.0)
    size = len(pickle.dumps(data))
    assert data.program.constraints and data.program.exact_quadratic_rows and data.F.any()
    sent = pickle.dumps(data)
    assert len(sent) == size and b"flint" not in sent
    assert np.array_equal(pickle.loads(sent).F, data.F)


def test_one_seed_gives_one_tree(solved):
    again = hard_knapsack().refine()
    assert again.nodes == solved.nodes and (again.x == solved.x).all()


def test_an_invalid_executor_is_refused():
    with pytest.raises(cc.InputError, match="executor"):
        hard_knapsack().refine(executor=2)


@pytest.mark.corpus
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("boxqp/spar050-050-1.in", 1198.40909),
        ("maxcut/g05_60.0", 536),
        ("quadprog/qp40_20_3_2.mat", 8.9419475),
        ("quadprog/qp50_25_1_4.mat", 13.844241),
    ],
)
def test_public_instances_end_at_their_published_optima(data, name, optimum):
    bounds = cc.read(data / name).refine(time_limit=120)
    assert bounds.status == "optimal" and bounds.safe and bounds.lower - 1e-5 <= optimum <= bounds.upper + 1e-5
    assert cc.verify(bounds.certificate())


def test_after_a_tree_the_inner_point_is_that_of_p_plus_n():
    model = cc.problems.box_qp([[-1, 2], [2, -1]])
    bounds = model.refine()
    assert bounds.inner.cone == "tree" and bounds.y @ model.b == pytest.approx(-1, abs=1e-4)
    assert np.array_equal(bounds.S, model.bound(outer=None).S)
