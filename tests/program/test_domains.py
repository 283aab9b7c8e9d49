"""Every point that the outer cone takes from a `Domain` lies in it, however nearly dependent its rows are."""

import math

import numpy as np
import picos
import pytest
from flint import fmpq

import copocone as cc
from copocone.checks.general.domain_points import DomainPoints

NEARLY_ONE = 1.000000000001


def largest_shift(M, domain):
    """The bounds on the least x'Mx over the unit vectors of the domain."""
    t, problem = picos.RealVariable("t"), picos.Problem()
    problem.set_objective("max", t)
    program = cc.Program(problem)
    program.add_copositive(picos.Constant(np.array(M, dtype=float)) - t * picos.I(len(M)), over=domain)
    return program.bound(time_limit=5)


@pytest.mark.parametrize(
    "domain",
    [
        cc.Domain(H=[[1, -1], [1, -NEARLY_ONE]]),
        cc.Domain(G=[[1, -NEARLY_ONE], [-1, 1], [1, 1]]),
        cc.Domain(G=[[1, -NEARLY_ONE], [1, 0]], H=[[1, -1]]),
        cc.Domain(H=[[1, -1]], lorentz=[[[1, 0], [0, NEARLY_ONE]]]),
        cc.Domain(lorentz=[[[1, 0], [0, NEARLY_ONE]], [[0, 1], [1, 0]]]),
    ],
)
def test_a_domain_of_nearly_equal_rows_is_the_origin(domain):
    assert largest_shift(np.eye(2), domain).upper == math.inf


@pytest.mark.parametrize(
    ("M", "domain", "optimum"),
    [
        (np.diag([1, 1, 5]), cc.Domain(H=[[1, -1, 0], [1, -NEARLY_ONE, 0]]), 5),
        (np.diag([1, 3]), cc.Domain(G=[[1, -1], [-1, NEARLY_ONE]]), 2),
        (np.diag([1, 11]), cc.Domain(G=[[0.1, -0.3], [-0.7, 2.1]], H=[[1, -3]]), 2),
    ],
)
def test_a_thin_domain_keeps_its_points(M, domain, optimum):
    bounds = largest_shift(M, domain)
    assert bounds.lower <= optimum + 1e-9 and bounds.upper == pytest.approx(optimum, rel=1e-5)


def test_a_point_is_moved_exactly_onto_its_tight_rows():
    points = DomainPoints(cc.Domain(G=[[0.1, -0.3, 0], [-1, 3, 0]], H=[[0, 7, -1]]), 3)
    x, y, z = points.exact_point(np.array([1, 1 / 3, 7 / 3]))
    assert x == 3 * y and z == 7 * y and abs(x - 1) < fmpq(1, 10**12)
    assert points.exact_point(np.array([1, 0.3, 2.1])) is None
