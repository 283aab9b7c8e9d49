"""Facial reduction from the data, and the quadratic program behind a face."""

from itertools import combinations_with_replacement, permutations

import numpy as np
import pytest
from planted_faces import hidden, planted

import copocone as cc
from copocone.checks.faces import face_of

E = np.ones((4, 4))


def assignment(n, seed):
    """Povh and Rendl's form, which has no leading 1, and its optimum."""
    F, D = (np.triu(M, 1) + np.triu(M, 1).T for M in np.random.default_rng(seed).integers(0, 9, (2, n, n)))
    I, rows = np.eye(n), [(np.ones((n * n, n * n)), n * n)]
    for i, j in combinations_with_replacement(range(n), 2):
        unit = (np.outer(I[i], I[j]) + np.outer(I[j], I[i])) / 2
        rows += [(np.kron(I, unit), i == j), (np.kron(unit, I), i == j)]
    best = min((F * D[np.ix_(p, p)]).sum() for p in permutations(range(n)))
    return np.kron(F, D), np.array([A for A, _ in rows]), np.array([1.0 * b for _, b in rows]), best


def test_planted_faces_and_zeros_hold_their_optimum_between_finite_bounds():
    finite = 0
    for seed in range(50):
        *data, optimum = planted(seed)
        bounds, slack = cc.Model(*data).bound(), 1e-9 * max(abs(optimum), 1)
        assert bounds.lower - slack <= optimum <= bounds.upper + slack, seed
        finite += np.isfinite(bounds.gap)
    assert finite >= 49


def test_the_face_of_an_assignment_is_proved_in_fractions():
    C, A, b, _ = assignment(4, 0)
    face = face_of(cc.Model(C, list(A), b)._form)
    assert face.exact is not None and face.basis.shape == (16, 10) and face.zeros.sum() == 16 * 6


@pytest.mark.parametrize("units", [(1,), (1, 2, 3, 10), (0.3, np.pi, 2**0.5)], ids=["mixed", "whole", "rounded"])
def test_an_assignment_closes_in_any_units_order_and_mixing(units):
    C, A, b, optimum = assignment(5, 1)
    model = cc.Model(*hidden(np.random.default_rng(0), C, A, b, units))
    bounds = model.bound()
    assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), rel=1e-4)
    assert bounds.safe == (units[0] == 1)
    if bounds.safe:
        assert cc.verify(bounds.certificate(), against=model).endswith(f"at most {optimum}.")


@pytest.mark.parametrize("cone", [("P+N", 0), ("K", 1)])
def test_a_certificate_on_a_face_is_as_strong_as_its_bound(cone, recwarn):
    C, A, b, _ = assignment(3, 0)
    bounds = cc.Model(C, list(A), b).bound(cone[0], None, cone[1])
    assert "face" in bounds.certificate().content["inner"] and not recwarn.list


@pytest.mark.parametrize("leak", [1e-4, 1e-8, 1e-12])
def test_a_face_that_holds_only_nearly_gives_no_false_bound(leak):
    """(x_0 - x_1)^2 = leak lets x_0 - x_1 be its square root, which is then the gain."""
    a = np.array([1.0, -1, 0, 0])
    model = cc.Model(np.add.outer(a, a) / 2, [E, np.outer(a, a) - leak * E], [1, 0])
    assert model.bound(outer=None).lower <= -0.999 * leak**0.5


def test_an_inequality_gives_a_face_only_from_its_right_side():
    a = np.array([1.0, -1, 0, 0])
    faces = [face_of(cc.Model(E, [E, np.outer(a, a)], [1, 0], ["==", sense])._form) for sense in ("<=", ">=")]
    assert faces[0].basis.shape == (4, 3) and faces[1] is None


def test_variables_that_the_normals_hold_at_zero_leave_the_face():
    a, b = np.array([[1.0, -1, 1, 0], [-1, 1, 1, 0]])
    face = face_of(cc.Model(E, [E, np.outer(a, a) + np.outer(b, b)], [1, 0])._form)
    assert face.zeros.diagonal().tolist() == [False, False, True, False]


def test_a_program_with_an_interior_has_no_face():
    A = np.random.default_rng(0).normal(size=(3, 4, 4))
    A = A + A.mT
    assert face_of(cc.Model(E, list(A), np.tensordot(A, np.eye(4) + 1))._form) is None
