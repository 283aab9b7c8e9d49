"""The results of each release keep their shapes and meanings, and a model is the program as it was stated."""

import json
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from results import MODELS, Q, meets, result

import copocone as cc

burer = cc.problems.burer
FOLDER = Path(__file__).with_name("results")
# Where the releases differ in a shape, the first has the one that the manual of both states.
RELEASES = [json.loads((FOLDER / f"{commit}.json").read_text()) for commit in ("f56eb2b", "d0eb7b4")]


@pytest.mark.parametrize("method", ["bound", "refine"])
@pytest.mark.parametrize("name", MODELS)
def test_a_result_keeps_its_shapes_and_meanings(name, method):
    today, (first, second) = result(name, method), (release[f"{method}: {name}"] for release in RELEASES)
    assert first["shapes"].items() <= today["shapes"].items()
    assert second["shapes"].keys() <= today["shapes"].keys()
    assert today["shapes"].get("relaxed") in (None, today["shapes"]["relax"])
    for released in (first, second):
        assert set(released["meanings"]) <= set(today["meanings"])
        assert released["solution"] == today["solution"]
        # A run may stop anywhere within the gap of 1e-4 that it was asked for.
        slack = max(1e-3, 1e-4 * abs(today["bounds"][0]))
        assert today["bounds"][0] >= released["bounds"][0] - slack
        assert today["bounds"][1] <= released["bounds"][1] + slack


def test_a_constraint_that_is_added_to_the_data_finds_the_points_that_are_not_optimal():
    model = cc.problems.box_qp(np.diag([1.0, 0]), [1, 0])
    second_at_one = np.zeros((model.n, model.n))
    second_at_one[0, 2] = second_at_one[2, 0] = 0.5
    bounds = cc.Model(model.C + second_at_one, [*model.A, second_at_one], [*model.b, 1]).bound()
    assert model.n == 5 and bounds.lower == pytest.approx(1, abs=1e-5)


def test_every_point_of_a_qubo_has_its_X():
    model = cc.problems.qubo(np.pad(Q, (0, 1)))
    for x in product((0, 1), repeat=4):
        v = np.array([1, *x, *(1 - np.array(x))])
        assert meets(model, np.outer(v, v))


def test_the_variable_of_an_epigraph_stays_in_the_model():
    model = burer(0 * Q[:2, :2], [0, 1], lb=[1, None], ub=[2, None], quadratic=[(np.diag([1, 0]), [0, -7], "<=", 0)])
    bounds = pickle.loads(pickle.dumps(model.refine()))
    assert meets(model, bounds.X) and np.vdot(model.C, bounds.X) == pytest.approx(1 / 7)


@pytest.mark.parametrize(
    "arguments",
    [
        {"A_eq": [[1, 1]], "b_eq": [-1]},
        {"lb": [2, 0], "ub": [1, 1]},
        {"lb": 1, "ub": 1, "A_eq": [[1, 1]], "b_eq": [3]},
        {"lb": 0.2, "ub": 0.8, "integer": [0]},
        {"A_eq": [[2, -2]], "b_eq": [1], "integer": [0, 1]},
        {"lb": 1, "ub": 1, "quadratic": [(np.eye(2), None, "<=", 1)]},
    ],
)
def test_an_infeasible_program_has_an_infeasible_model(arguments):
    model = burer(np.eye(2), **arguments)
    assert cc.Model(model.C, model.A, model.b, model.senses).bound().status == "infeasible"
