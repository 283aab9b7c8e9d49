"""Objectives whose value is small beside their terms."""

import numpy as np
import pytest

import copocone as cc
from copocone.problems import burer

FAR = 1e4


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (burer([[1, -1], [-1, 1.000001]], [0, -1]), -250000),
        (burer([[0, 0.5], [0.5, 0]], [-FAR, -FAR], constant=FAR**2, lb=FAR - 1, ub=FAR + 2), -2),
        (cc.problems.max_cut([[0, -1e8, 3.5], [-1e8, 0, 0], [3.5, 0, 0]]), 3.5),
        (cc.problems.qubo([[1e9, -2e9, 0], [0, 1e9, 0], [0, 0, -3.00004]]), -3.00004),
        (cc.problems.qubo([[1e9 - 1.5, -2e9], [0, 1e9 - 1.25]]), -2.75),
    ],
)
def test_a_value_beside_large_terms_is_not_taken_for_zero(model, optimum):
    bounds = model.refine()
    assert bounds.status == "optimal" and (bounds.lower, bounds.upper) == pytest.approx((optimum,) * 2, rel=1e-4)


@pytest.mark.parametrize(("residual", "status"), [(0, "optimal"), (1e-5, "bounded"), (0.1, "optimal")])
def test_least_squares_terminates_whatever_its_residual(residual, status):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(6, 3))
    b = A @ rng.random(3) + residual * rng.normal(size=6)
    least = np.linalg.lstsq(A, b)[1][0]
    bounds = burer(A.T @ A, -2 * A.T @ b, constant=b @ b, lb=-2, ub=3).refine()
    assert bounds.status == status and bounds.lower - 1e-14 <= least <= bounds.upper + 1e-14
    assert any("floating point" in note for note in bounds.notes) == (status == "bounded")


def test_a_wide_gap_that_counts_as_closed_gets_a_note():
    bounds = burer([[1e6, -1e6], [-1e6, 1e6]], [-1e-3, 0], constant=1, ub=[1e6, np.inf]).bound()
    assert bounds.lower <= -999 <= bounds.upper and any("the gap is relative to" in note for note in bounds.notes)


@pytest.mark.parametrize(
    "model",
    [
        burer([[1, -1, 0], [-1, 1, 0], [0, 0, 0]], [-0.001, 0, 1e6], A_ub=[[0, 0, -1]], b_ub=[-1]),
        burer([[1, -1], [-1, 1]], [-2 - 1e-7, 2]),
    ],
)
def test_an_unbounded_ray_with_a_small_slope_is_found(model):
    assert model.refine().status == "unbounded"
