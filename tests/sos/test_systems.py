import numpy as np
import picos
import pytest
from hypothesis import given
from hypothesis import strategies as st

import copocone as cc


def random_forms(rng, count, n):
    forms = rng.normal(size=(count, n, n))
    return forms + forms.transpose(0, 2, 1)


def values(forms, x):
    return np.einsum("pi,kij,pj->pk", x, forms, x)


def assert_is_a_proof(proof, A, B):
    x = np.random.default_rng(0).normal(size=(2000, A.shape[1]))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    a, b = values(A, x), values(B, x)
    if proof.order == 1:
        assert (proof.inequalities >= 0).all()
        F = a @ proof.inequalities + b @ proof.equations
    else:
        assert (np.linalg.eigvalsh(proof.inequalities) >= 0).all() and (proof.products >= 0).all()
        F = (values(proof.inequalities, x) * a + a @ proof.products * a).sum(1) + (values(proof.equations, x) * b).sum(
            1
        )
    assert F.max() <= -proof.margin < 0


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(1, 4), st.integers(0, 2))
def test_the_multipliers_are_a_proof_and_order_two_is_no_weaker(seed, n, inequalities, equations):
    rng = np.random.default_rng(seed)
    A = (random_forms(rng, inequalities, n) - np.eye(n)) * 10.0 ** rng.integers(-8, 8, (inequalities, 1, 1))
    B = random_forms(rng, equations, n)
    first, second = (cc.sos.only_zero(A, B, order) for order in (1, 2))
    assert second or not first
    for proof in filter(None, (first, second)):
        assert_is_a_proof(proof, A, B)


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(0, 5), st.sampled_from([1, 2]))
def test_a_system_with_one_line_of_solutions_gets_no_proof(seed, n, split, order):
    rng = np.random.default_rng(seed)
    x, forms = np.r_[1, rng.integers(-2, 3, n - 1)], np.round(4 * random_forms(rng, 5, n))
    forms[:, 0, 0] -= values(forms, x[None])[0]
    proof = cc.sos.only_zero(forms[:split], forms[split:], order)
    assert not proof and proof.inequalities is None and "no proof found" in repr(proof)


def test_order_two_proves_what_order_one_cannot():
    B = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])
    assert not cc.sos.only_zero(equations=B, order=1)
    assert_is_a_proof(cc.sos.only_zero(equations=B), B[:0], B)


@pytest.mark.parametrize(("order", "bound"), [(1, 4.5225), (2, 4)])
def test_the_five_cycle_as_a_quadratic_system_gives_the_papers_bounds(order, bound):
    I = np.eye(5)
    laplacian = 2 * I - np.roll(I, 1, 0) - np.roll(I, -1, 0)
    B = np.array([np.diag(I[0] - I[i]) for i in range(1, 5)])
    below, above = (np.array([laplacian / 4 - (bound + step) * I / 5]) for step in (-1e-3, 1e-3))
    assert not cc.sos.only_zero(below, B, order)
    assert_is_a_proof(cc.sos.only_zero(above, B, order), above, B)


def test_a_failing_solver_or_no_time_means_no_proof(monkeypatch):
    assert not cc.sos.only_zero([-np.eye(2)], time_limit=0)
    monkeypatch.setattr(picos.Problem, "solve", lambda *_, **__: 1 / 0)
    assert not cc.sos.only_zero([-np.eye(2)])


@pytest.mark.parametrize("n", [40, 400])
def test_a_quartic_relaxation_too_large_to_hold_is_refused(n):
    with pytest.raises(cc.TooLargeError, match=f"quartic relaxation in {n} variables .* GB"):
        cc.sos.only_zero([np.ones((n, n))])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([], []), "both empty"),
        (([np.eye(2)], [np.eye(3)]), r"equations\[0\] is 3 x 3, but inequalities\[0\] is 2 x 2"),
        ((np.eye(2),), r"inequalities\[0\] is a vector"),
        ((3,), "list of matrices"),
        (([np.eye(2)], [], 3), "order"),
    ],
)
def test_a_bad_system_is_refused(arguments, words):
    with pytest.raises(cc.InputError, match=words):
        cc.sos.only_zero(*arguments)
