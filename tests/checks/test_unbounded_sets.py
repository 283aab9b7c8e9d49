"""Where nothing bounds <E, X>, a lower bound needs a dual point that is feasible in its own right."""

import math

import numpy as np
import pytest

import copocone as cc

burer = cc.problems.burer


@pytest.mark.parametrize("constant", [0, 1e3, 1e7])
@pytest.mark.parametrize("excess", [5e-4, 1e-6])
def test_a_large_constant_does_not_hide_a_ray(constant, excess):
    Q = [[1, -1 - excess], [-1 - excess, 1]]
    model = burer(Q, [1, 1], A_ub=[[-1, -1]], b_ub=[-1], constant=constant)
    plain = cc.Model(model.C, model.A, model.b)
    assert model.bound(outer=None).lower == plain.bound(outer=None).lower == -math.inf


def test_a_cubic_is_unbounded():
    model = burer([[0, -0.05], [-0.05, 0]], [1, 0], constant=1000, quadratic=[(np.diag([0, 1]), [-1, 0], "<=", 0)])
    assert model.refine().lower == -math.inf


@pytest.mark.parametrize("cone", [("P+N", 0), ("I", 3), ("K", 1)])
def test_bounded_level_sets_give_a_safe_bound_and_a_certificate(cone):
    model = cc.Model([[2, 1], [1, 8]], [[[0, 1], [1, 0]]], [2])
    bounds = model.bound(cone[0], "adaptive", cone[1])
    assert bounds.safe and 0 < bounds.lower <= 10 <= bounds.upper
    assert cc.is_copositive(bounds.S + 1e-12).answer
    assert "at least" in cc.verify(bounds.certificate(), against=model)


def test_a_direction_that_costs_nothing_leaves_a_bound_that_is_not_safe():
    bounds = cc.Model(np.diag([1, 0, 0]), [np.diag([1, 0, 0]), np.diag([0, 1, -1])], [1, 0]).bound()
    assert bounds.lower == pytest.approx(1, abs=1e-6)
