"""What people see of a model and of its results."""

import math
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import copocone as cc

problems = cc.problems
EYE = np.eye(3)
HOSTILE = "<img src=x onerror=alert(1)> $a$ \\(b\\)"


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (cc.Model(EYE, [EYE], [1]), "(cop): order 3, 1 constraint"),
        (problems.box_qp(EYE), "(box-qp): minimise, 3 variables"),
        (problems.l1_ball(EYE, sense="max"), "(l1-ball): maximise, 3 variables"),
        (problems.polytope_qp(EYE, None, EYE[:2]), "(polytope-qp): minimise, 3 variables, 2 vertices"),
        (problems.clique(nx.petersen_graph()), "(clique): 10 vertices, 15 edges"),
        (problems.stable_set(nx.petersen_graph()), "(stable-set): 10 vertices, 15 edges"),
        (problems.max_cut(nx.path_graph(2)), "(max-cut): 2 vertices, 1 edge"),
        (problems.qap(EYE, EYE), "(qap): 3 facilities"),
        (
            problems.burer(EYE, A_ub=EYE[0], b_ub=4, binary=[1], integer=[0], quadratic=[(EYE, None, "<=", 9)]),
            "(qp): minimise, 3 variables (1 binary, 1 integer), 2 rows (1 quadratic)",
        ),
    ],
)
def test_a_model_shows_the_users_own_sizes(model, text):
    assert repr(model) == f"<Model {text}>"


def test_a_model_shows_no_auxiliary_variable_or_row(tmp_path):
    path = Path(tmp_path, "p.lp")
    path.write_text("max\n x + y\nst\n c: z = 0 -> x + y <= 1\nbounds\n x <= 2\n y <= 2\nbinary\n z\nend\n")
    assert repr(cc.read(path)) == "<Model (qp): maximise, 3 variables (1 binary), 1 row (1 indicator)>"


def cells(result):
    table = ElementTree.fromstring(result._repr_html_())
    assert {element.tag for element in table.iter()} <= {"table", "tr", "th", "td", "span"}
    return {"".join(name.itertext()): "".join(value.itertext()) for name, value in table}


def test_a_notebook_shows_the_solution_with_its_names_as_text():
    bounds = problems.qubo({(HOSTILE, "b"): 3}, {HOSTILE: -2, "b": -1}).refine()
    assert cells(bounds)["x"] == f"{HOSTILE}=1, b=0" and "$a$" not in bounds._repr_html_()
    assert cells(bounds)["gap"] == "0 (relative)" and "gap     0 (relative)" in str(bounds)


def test_a_notebook_cuts_a_long_solution_short():
    solution = {"set": list(range(1000)), HOSTILE: np.eye(300), "t": np.float64(0.5)}
    shown = cells(cc.Bounds(0, 1, "bounded", True, solution=solution))
    assert shown["set"].endswith("49, and 950 more") and len(shown[HOSTILE]) < 500 and shown["t"] == "0.5"


def test_a_notebook_shows_a_certificates_statement_only_if_it_is_true():
    certificate = problems.qubo(-EYE).refine().certificate()
    assert cells(certificate) == {"verified": certificate.statement}
    forged = {**certificate.content, "claim": {**certificate.content["claim"], "lower": "-2"}}
    for content in (forged, {"format": HOSTILE}, [1]):
        assert list(cells(cc.Certificate(content))) == ["not verified"]


def limits(history, status):
    steps = tuple(cc.Step("tree", float(k), *pair) for k, pair in enumerate(history))
    return cc.Bounds(*history[-1], status, True, history=steps).plot("time", Figure().subplots()).get_ylim()


def test_the_plot_by_time_shows_the_final_gap():
    bottom, top = limits([(-math.inf, 9000), (0, 5000), (0, 1002), (0, 1001), (1000, 1001)], "time_limit")
    assert bottom < 1000 < 1001 < top < bottom + 30


def test_the_plot_of_a_closed_gap_shows_how_it_closed():
    bottom, top = limits([(0, 1000), (0, 1000), (995, 1000), (1000 - 1e-7, 1000)], "optimal")
    assert 900 < bottom < 995 and 1000 < top < 1010


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("last", "status"), [((0, 0), "optimal"), ((-math.inf, 1), "bounded"), ((math.inf, math.inf), "infeasible")]
)
def test_a_plot_with_no_gap_to_show_has_finite_limits(last, status):
    assert np.isfinite(limits([last], status)).all()
