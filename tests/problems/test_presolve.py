import copy
import math

import numpy as np
import pytest
from hypothesis import given
from known import seeds

import copocone as cc

burer = cc.problems.burer
COUPLED = np.array([[2, 1.9, 1.8], [1.9, 2, 1.9], [1.8, 1.9, 2]])
CASES = {
    "rows": ({"Q": [[-1]], "A_ub": [[1], [-1]], "b_ub": [3, 2], "lb": -(2.0**53), "ub": 2.0**53, "integer": [0]}, -9),
    "derived": (
        {"Q": -np.eye(2), "A_ub": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "b_ub": [1] * 4, "lb": -1e9, "ub": 1e9},
        -1,
    ),
    "slope": ({"Q": [[1]], "c": [-1], "ub": 1e19}, -0.25),
    "big-M": ({"Q": np.diag([-1, 0]), "c": [0, 20], "A_ub": [[1, -1e9]], "b_ub": [0], "ub": [5, 1], "binary": [1]}, -5),
    "ellipsoid": ({"Q": COUPLED, "c": -2 * COUPLED @ [1, -1, 2], "lb": -1e15, "ub": math.inf}, -7.8),
    "scale": ({"Q": np.eye(2), "A_eq": [[1e-155, 3e-155]], "b_eq": [3e-155], "ub": 5}, 0.9),
}


@pytest.mark.parametrize("step", CASES)
def test_each_step_makes_a_loose_program_tight_and_is_verified(step):
    arguments, optimum = CASES[step]
    bounds = burer(**arguments).refine(gap=1e-5)
    assert (bounds.status, bounds.safe) == ("optimal", True) and bounds.upper == pytest.approx(optimum)
    certificate = bounds.certificate()
    assert step in [taken[0] for taken in certificate.content["problem"]["presolve"]]
    assert "minimum" in cc.verify(certificate)


@pytest.mark.parametrize(
    ("step", "place", "value"),
    [("rows", 3, 1), ("slope", 3, "1/4"), ("big-M", 3, 999999998), ("ellipsoid", 4, ["1/100"] * 3), ("scale", 2, 0)],
)
def test_a_step_that_goes_too_far_is_rejected(step, place, value):
    content = copy.deepcopy(burer(**CASES[step][0]).bound().certificate().content)
    next(taken for taken in content["problem"]["presolve"] if taken[0] == step)[place] = value
    with pytest.raises(cc.CertificateError, match=r"presolve\[\d+\]"):
        cc.verify(cc.Certificate(content))


def test_fixed_and_unused_variables_leave_the_model_of_a_run():
    Q = np.pad([[1, -2], [-2, 1]], (0, 3))
    model = burer(Q, [0, 0, 5, 0, 0], lb=[0, 0, 2, -math.inf, 0], ub=[1, 1, 2, math.inf, 9], integer=[3])
    assert model._form.n == burer(Q[:2, :2], ub=1).n < model.n
    assert model.bound().upper == pytest.approx(8)


@given(seeds)
def test_a_common_divisor_behind_a_fixed_variable_rounds_the_bound(seed):
    rng = np.random.default_rng(seed)
    Q = np.pad(np.triu(rng.integers(-5, 6, (5, 5)), 1), (0, 1)) * 0.35
    Q[5, :5] = rng.integers(-5, 6, 5) * 0.7
    points = np.column_stack([(np.arange(32)[:, None] >> np.arange(5)) & 1, np.full(32, 1.5)])
    optimum = min(x @ (Q + Q.T) @ x for x in points) + 0.125 * 1.5
    model = burer(Q + Q.T, [0] * 5 + [0.125], lb=[0] * 5 + [1.5], ub=[1] * 5 + [1.5], binary=range(5))
    bounds = model.refine(gap=1e-3)
    assert bounds.lower <= optimum + 1e-12 <= bounds.lower + 1e-9 + 1e-3 * abs(optimum) * (abs(optimum) > 700)
    assert bounds.certificate().content["problem"].get("divisor") and "minimum" in cc.verify(bounds.certificate())


def test_a_loose_bound_that_stays_is_named():
    Q, rows = [[1, -1, 0], [-1, 1, 0], [0, 0, 0]], [[1, -1, -1], [-1, 1, -1]]
    bounds = burer(Q, [1e-9, 0, 1], A_ub=rows, b_ub=[-0.5, 3], ub=[1e9, 1e9, 1], binary=[2], names="abc").bound()
    assert bounds.lower <= 0.25 <= bounds.upper
    assert bounds.status == "optimal" or "'a', 'b'" in str(bounds)


@pytest.mark.parametrize(
    "rest",
    [
        " c: u + [ x ^2 ] >= 1\n d: x + y <= 1\n e: x - y <= 0.5\nBounds\n x <= 1",
        " c: 0.1 u + 3 x + 0.5 y + [ - y ^2 ] >= -2\nBounds\n x <= 4\n y <= 1\n u >= -7\nGenerals\n x y",
    ],
)
def test_a_bound_that_highs_takes_for_infinite_does_no_harm(rest, tmp_path):
    """The objective has no end, so a first point, and the bound that it gives u, lie very far out."""
    (tmp_path / "p.lp").write_text(f"Maximize\n obj: u\nSubject To\n{rest}\nEnd\n")
    assert cc.read(tmp_path / "p.lp").bound().upper == np.inf
