"""Each kind of node, on variables with no bounds and on data of extreme sizes."""

import math
import random
import re
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from itertools import product
from multiprocessing import get_context

import numpy as np
import pytest
from tree.tree_trials import NODES, choose_nodes, only_rounding, trial
from tree.unbounded_programs import FAMILIES, convex

import copocone as cc
from copocone.checks.qp.linear_bounds import DualBound
from copocone.qp.sequential import local_minimum
from copocone.runtime.clock import Clock
from copocone.tree import branch_and_bound
from copocone.tree.linear.linearisation import NO_CUTS, Linearisation
from copocone.tree.problem_data import problem_data
from copocone.tree.proof import Proof

XY = np.array([[0, 0.5], [0.5, 0]])
SEEDS = (1, 2, 3)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_step_of_a_run_encloses_the_optimum_and_its_certificate_verifies(family):
    cases = [family(seed) for seed in SEEDS]
    rng = random.Random(0)
    ends = [trial(case, nodes, rng) for case in cases for nodes in NODES]
    assert any(words >= {"optimal", "certified", "with nodes"} for words in ends)
    assert not [word for words in ends for word in words if word.startswith("partly certified")]


def test_a_local_search_whose_gradient_overflows_ends_without_an_error():
    row = (np.diag([1, -1]), None, ">=", 1)
    program = cc.problems.burer(np.eye(2), lb=None, quadratic=[row])._family.program
    x = local_minimum(program, np.array([1e100, 1.0]), np.ones(2, dtype=bool), Clock())
    assert np.abs(x).max() <= 1e100


@pytest.fixture
def tree_alone(monkeypatch):
    """Leave out the local search and the cones."""
    family = "copocone.reformulation.lifted.Lifted"
    monkeypatch.setattr(f"{family}.search", lambda *_: iter(()))
    monkeypatch.setattr(f"{family}.search_near", only_rounding)
    monkeypatch.setattr(f"{family}.has_unbounded_ranges", False)


@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("squares", [(1, -2), (1, 1, -3)])
def test_with_no_time_limit_an_endless_search_ends_and_names_a_variable(tree_alone, monkeypatch, squares, weight):
    # Neither x^2 = 2 y^2 nor x^2 + y^2 = 3 z^2 has a solution in positive integers.
    monkeypatch.setattr(branch_and_bound, "MOST_PASSES_TO_HALVE", 200)
    n = len(squares)
    row = (np.diag(squares), None, "==", 0)
    bounds = cc.problems.burer(np.zeros((n, n)), [weight] * n, lb=1, integer=range(n), quadratic=[row]).refine()
    assert bounds.status == "bounded" and bounds.upper == math.inf
    assert any(re.search("unbounded range of 'x[123]' has not ended", note) for note in bounds.notes)


def test_a_tree_whose_open_nodes_are_bounded_is_not_given_up(tree_alone, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "MOST_PASSES_TO_HALVE", 0)
    row = (np.eye(2), None, "==", 1105)
    bounds = cc.problems.burer(XY, lb=1, integer=[0, 1], quadratic=[row]).refine()
    assert bounds.status == "optimal" and bounds.upper == 4 * 33


def test_the_results_of_a_worker_share_one_linearisation(tree_alone, monkeypatch):
    choose_nodes(monkeypatch, "linear")
    returned = []
    add = Proof.add

    def noting(proof, number, result, children):
        returned.append(result.bound)
        add(proof, number, result, children)

    monkeypatch.setattr(Proof, "add", noting)
    monkeypatch.setattr("copocone.tree.node.PLUNGE_SECONDS", 0.0)
    case = convex(72)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        bounds = case.model.refine(1e-6, executor=pool)
    assert bounds.status == "optimal" and bounds.upper == pytest.approx(case.most, rel=1e-5)
    assert len(returned) > 5 and len({id(bound.linearisation) for bound in returned if bound}) == 1
    assert cc.verify(bounds.certificate())


def test_integers_that_floats_cannot_tell_apart_are_not_split_for_ever(monkeypatch):
    choose_nodes(monkeypatch, "linear")
    box = {"lb": 1e17, "ub": 1e17 + 64, "integer": [0, 1]}
    bounds = cc.problems.burer(np.zeros((2, 2)), [1, -1], A_ub=[[-3, 3]], b_ub=[5], **box).refine()
    assert bounds.lower <= -1 <= bounds.upper and cc.verify(bounds.certificate())


@pytest.mark.parametrize(("lower", "upper"), [(0, 1e-170), (-1e-170, 0), (1e-170, 2e-170), (1e-161, 3.3e-161)])
@pytest.mark.parametrize("weight", [1e100, -1e100])
def test_a_linear_bound_holds_where_the_product_of_two_bounds_underflows(lower, upper, weight):
    program = cc.problems.burer(weight * XY, lb=-1, ub=1)._family.program
    lp = Linearisation(problem_data(program, 0.0)).on_box(np.full(2, float(lower)), np.full(2, float(upper)), NO_CUTS)
    corners = [Fraction(weight) * Fraction(x) * Fraction(y) for x, y in product((lower, upper), repeat=2)]
    for y in [np.zeros(len(lp.row_lower)), *(abs(weight) * np.eye(len(lp.row_lower)))]:
        assert -math.inf < DualBound(lp, y, 1.0).value <= min(corners)


def test_propagation_that_runs_away_along_a_half_line_leaves_the_node_to_its_linear_program():
    rows = {"A_ub": [[-1, -1]], "b_ub": [-1.5]}
    model = cc.problems.burer([[1, 0], [0, 0]], [0, 1], **rows, lb=[0, None], integer=[0])
    bounds = model.refine()
    assert (bounds.status, bounds.safe) == ("optimal", True)
    assert bounds.lower <= 1.5 <= bounds.upper
    assert cc.verify(bounds.certificate(), against=model)
