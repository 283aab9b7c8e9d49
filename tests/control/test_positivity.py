import itertools
import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import copocone as cc
from copocone.control.positivity import confirmed


def minimum_by_faces(Q, A):
    """A minimiser is an eigenvector of Q on the span of some face."""
    best = math.inf
    for tight in itertools.product((False, True), repeat=len(A)):
        Z = scipy.linalg.null_space(np.vstack([A[list(tight)], np.zeros(len(Q))]))
        for x in (Z @ np.linalg.eigh(Z.T @ Q @ Z)[1]).T:
            if (A @ x).min() > -1e-12 or (A @ x).max() < 1e-12:
                best = min(best, x @ Q @ x)
    return best


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(1, 4))
def test_p_plus_n_is_exact_for_up_to_four_independent_rows(seed, n, m):
    rng = np.random.default_rng(seed)
    Q, A = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    Q += Q.T
    bound, least = cc.control.cone_minimum(Q, A), minimum_by_faces(Q, A)
    assert bound.lower <= least and (m > n or bound.lower > least - 1e-5)
    assert cc.is_copositive(bound.multiplier).answer
    if bound.lower < math.inf:
        assert np.linalg.eigvalsh(Q - A.T @ bound.multiplier @ A)[0] >= bound.lower


def test_horns_form_on_the_orthant_needs_k1():
    H, I = cc.gallery.horn(), np.eye(5)
    assert cc.control.cone_minimum(H, I).lower == pytest.approx(2 - math.sqrt(5))
    assert -1e-6 < cc.control.cone_minimum(H, I, "K", 1).lower <= 0


def test_a_cone_of_the_users_own_serves():
    class Nonnegative(cc.ConeApproximation):
        name, side = "N", "inner"

        def representation(self, n):
            return cc.Representation(rows=sparse.identity(n * n))

    assert 1 - 1e-6 < cc.control.cone_minimum([[1, 3], [3, 2]], np.eye(2), Nonnegative()).lower <= 1


def test_no_rows_leave_the_least_eigenvalue_and_a_cone_that_is_a_point_gives_infinity():
    assert cc.control.cone_minimum([[1, 3], [3, 1]], []).lower == pytest.approx(-2)
    assert cc.control.cone_minimum(np.eye(2), [[1, 0], [0, 1], [-1, -1]]).lower == math.inf


def test_a_multiplier_that_is_not_copositive_proves_nothing_false():
    Q = np.array([[1.0, -2], [-2, 1]])
    assert confirmed(Q, np.eye(2), Q, cc.cone("P+N"))[0] <= -1


@pytest.mark.parametrize(
    ("arguments", "words"), [((np.eye(3),), "A is 3 x 3, but must have 2 columns"), ((np.eye(2), "O"), "an outer cone")]
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(cc.InputError, match=words):
        cc.control.cone_minimum(np.eye(2), *arguments)
