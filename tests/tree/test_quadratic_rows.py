import csv
import math
import os
from fractions import Fraction

import numpy as np
import pyscipopt
import pytest
from tree.mixed_programs import by_scip, quadratically_constrained_program

import copocone as cc
from copocone.checks.qp import quadratic_points

I = np.eye(2)
PRODUCT = np.array([[0, 0.5], [0.5, 0]])


@pytest.mark.parametrize("seed", range(int(os.environ.get("COPOCONE_SEEDS", 25))))
def test_the_bounds_enclose_the_optimum_of_scip_at_any_stop(seed):
    program = quadratically_constrained_program(seed)
    least, most = by_scip(program)
    model = cc.problems.burer(**program)
    # SCIP's points may violate a row by 1e-7, which can be worth its square root.
    tolerance = 2e-3 * (1 + abs(most)) if math.isfinite(most) else 0
    first = model.bound()
    refined = model.refine(time_limit=10)
    for step in [*first.history, first, *refined.history, refined]:
        assert step.lower <= most + tolerance and step.upper >= least - tolerance
    if refined.safe and refined.status in ("optimal", "infeasible"):
        assert cc.verify(refined.certificate()).startswith("No point") == (refined.status == "infeasible")


def test_over_a_ball_every_bound_comes_from_the_row():
    Q = np.random.default_rng(0).normal(size=(8, 8))
    bounds = cc.problems.burer(Q + Q.T, lb=None, quadratic=[(np.eye(8), None, "<=", 4)]).refine(1e-6)
    assert bounds.status == "optimal" and bounds.safe and bounds.x @ bounds.x <= 4
    assert bounds.lower - 1e-12 <= 4 * np.linalg.eigvalsh(Q + Q.T)[0] <= bounds.upper + 1e-12
    assert cc.verify(bounds.certificate())


def test_an_equation_with_no_rational_solution_has_a_safe_point():
    bounds = cc.problems.burer(0 * I, [1, 0], quadratic=[(I, None, "==", 3), (PRODUCT, None, "==", 0)], sense="max")
    bounds = bounds.refine(1e-6)
    claim = bounds.certificate().content["claim"]
    assert bounds.safe and Fraction(claim["lower"]) ** 2 < 3 < Fraction(claim["upper"]) ** 2 < 3.0001


@pytest.mark.parametrize("cones", [("P+N", "adaptive", 0), ("I", "O", 2), ("K", "O", 1)])
def test_a_point_of_the_relaxation_is_no_bound(cones):
    """The relaxation has X_01 = 1/4 at x = (1/4, 1/4), but xy >= 1/4 needs x + y >= 1."""
    bounds = cc.problems.burer(0 * I, [1, 1], ub=1, quadratic=[(PRODUCT, None, ">=", 0.25)]).bound(*cones)
    assert bounds.lower <= 1 <= bounds.upper
    assert (bounds.x is None and cones[1] == "O") or 0.25 <= bounds.x.prod() < 0.251


def test_an_infimum_that_no_point_attains_is_enclosed():
    model = cc.problems.burer(0 * I, [1, 0], quadratic=[(PRODUCT, None, ">=", 1)], names=["flow", "share"])
    bounds = model.refine(time_limit=2)
    assert -1e-9 < bounds.lower <= 0 < bounds.upper < 1e-6
    assert -1e-9 < Fraction(bounds.certificate().content["claim"]["lower"]) <= 0


def test_an_unbounded_objective_gets_no_lower_bound():
    assert cc.problems.burer(0 * I, [-1, 0], quadratic=[(PRODUCT, None, "<=", 1)]).refine(time_limit=2).lower == -np.inf


def test_a_set_is_infeasible_only_when_that_is_proved():
    rows = [(PRODUCT, None, ">=", 0.3), (I, None, "<=", 0.5)]
    early, late = (cc.problems.burer(I, quadratic=rows).refine(time_limit=limit) for limit in (0, 60))
    assert early.upper == math.inf and (early.status != "infeasible" or early.safe)
    assert late.status == "infeasible" and cc.verify(late.certificate()).startswith("No point")


@pytest.mark.parametrize("row", [(np.eye(3), None, "<=", 1), (I, [1], "<=", 1), (I, None, "<>", 1), (I, 1)])
def test_a_bad_row_is_named_by_its_index(row):
    with pytest.raises(cc.InputError, match=r"quadratic\[1\]"):
        cc.problems.burer(I, quadratic=[(I, None, "<=", 1), row])


LP = "Maximize\n obj: x + 2 y\nSubject To\n ball: x + [ 3 x ^2 + 2 x * y + y ^2 ] <= 5\nBounds\n x <= 9\n y <= 9\nEnd\n"
MPS = """NAME ball
OBJSENSE
    MAX
ROWS
 N obj
 L ball
COLUMNS
    x obj 1 ball 1
    y obj 2
RHS
    rhs ball 5
BOUNDS
 UP b x 9
 UP b y 9
QCMATRIX ball
    x x 3
    x y 1
    y x 1
    y y 1
ENDATA
"""


@pytest.mark.parametrize(("suffix", "text"), [("lp", LP), ("mps", MPS)])
@pytest.mark.parametrize("again", [None, "lp", "mps"])
def test_a_quadratic_row_is_read_as_scip_reads_and_writes_it(suffix, text, again, tmp_path):
    (path := tmp_path / f"ball.{suffix}").write_text(text)
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    if again:
        scip.writeProblem(str(path := tmp_path / f"again.{again}"), verbose=False)
    scip.optimize()
    assert cc.read(path).refine(1e-7).upper == pytest.approx(scip.getObjVal(), rel=1e-5)


@pytest.mark.corpus
def test_the_bounds_enclose_every_published_optimum(data):
    rows = csv.DictReader((data / "optima.csv").read_text().splitlines())
    optima = {row["file"]: float(row["value"]) for row in rows if row["file"].startswith(("qcqp", "qplib/QPLIB_3814"))}
    for name, optimum in optima.items():
        bounds = cc.read(data / name).bound(time_limit=1)
        tolerance = 1e-5 * max(1, abs(optimum))
        assert bounds.lower - tolerance <= optimum <= bounds.upper + tolerance, name
    assert len(optima) >= 22


def disc(x, y, squared_radius):
    return I, [-2 * x, -2 * y], "<=", round(squared_radius - x * x - y * y, 3)


@pytest.mark.parametrize("shift", [0, 100, 10000, 10000 * math.pi / 3])
def test_disjoint_discs_have_no_point_however_far_from_the_origin(shift):
    discs = [disc(shift, shift, 2), disc(shift + 2, shift + 2, 1.99)]
    model = cc.problems.burer(0 * I, [0, 1], lb=shift - 5, ub=shift + 5, quadratic=discs)
    assert model.refine(time_limit=0.5).upper == math.inf


def test_touching_discs_have_their_common_point_exactly():
    bounds = cc.problems.burer(0 * I, [0, 1], lb=-5, ub=5, quadratic=[disc(0, 0, 1), disc(2, 0, 1)]).bound()
    assert bounds.safe and bounds.lower <= 0 == bounds.upper


def test_at_touching_computed_discs_the_value_is_corrected_by_the_root_of_the_violation():
    r = math.pi / 3
    discs = [(I, None, "<=", r * r), (I, [-4 * r, 0], "<=", -3 * r * r * (1 + 1e-15))]
    program = cc.problems.burer(0 * I, [0, 1], lb=-5, ub=5, quadratic=discs)._family.program
    found = quadratic_points.proved(program, np.array([r, -1e-7]))
    assert not found.safe and 0 <= found.value < 1e-5


def test_a_computed_row_does_not_excuse_the_violation_of_an_exact_one():
    discs = [disc(0, 0, 1), (I, [-4, 0], "<=", -3.000000000001), (PRODUCT, [math.pi, 0], "<=", math.pi)]
    program = cc.problems.burer(0 * I, [0, 1], lb=-5, ub=5, quadratic=discs)._family.program
    assert quadratic_points.proved(program, np.array([1.0, 0.0])) is None


def test_dependent_bilinear_equations_have_an_exact_point():
    """The shares p and q of a flow f add up to 1, so that pf + qf = f follows from the other rows."""
    E = np.eye(5)
    first, second = (np.outer(E[k], E[2]) / 2 + np.outer(E[2], E[k]) / 2 for k in (0, 1))
    rows = [(first, -E[3], "==", 0), (second, -E[4], "==", 0)]
    linear = {"A_eq": [[1, 1, 0, 0, 0], [0, 0, -1, 1, 1]], "b_eq": [1, 0]}
    program = cc.problems.burer(0 * E, E[3], ub=9, quadratic=rows, **linear)._family.program
    p = 1 / math.pi
    f = math.e
    found = quadratic_points.proved(program, np.array([p, 1 - p, f, p * f, f - p * f]))
    assert found.safe and found.value == pytest.approx(p * f)


def test_a_circle_among_dependent_rows_has_a_rational_point():
    circles = [(I, None, "==", 4), (3 * I, None, "==", 12)]
    program = cc.problems.burer(0 * I, [1, 0], ub=3, quadratic=circles)._family.program
    found = quadratic_points.proved(program, 2 * np.array([math.cos(1), math.sin(1)]))
    assert found.safe and found.value == pytest.approx(2 * math.cos(1))
