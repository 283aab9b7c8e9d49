"""Quadratic programs that are solved with no lift. A low limit on the order stands in for a large program."""

import itertools

import numpy as np
import pytest

import copocone as cc
from copocone.reformulation import lifted
from copocone.reformulation.float_lift import FloatLift

N = 9
CORNERS = np.array(list(itertools.product((0, 1), repeat=N)))


def small_case(kind, seed):
    """Return a model whose lift has an order above N + 1, and its optimum by enumeration."""
    rng = np.random.default_rng(seed)
    Q = np.triu(rng.integers(-9, 10, (N, N)), 1)
    Q = Q + Q.T
    c = rng.integers(-9, 10, N)
    values = ((CORNERS @ Q) * CORNERS).sum(axis=1)
    if kind == "cut":
        return cc.problems.max_cut(Q), (CORNERS @ Q.sum(axis=1) - values).max()
    if kind == "box":
        return cc.problems.box_qp(Q, c, sense="max"), (values + CORNERS @ c).max()
    a = rng.integers(1, 9, N)
    model = cc.problems.burer(Q, c, A_ub=[a], b_ub=[15], binary=range(N), constant=3)
    return model, 3 + (values + CORNERS @ c)[CORNERS @ a <= 15].min()


@pytest.fixture
def no_lift_fits(monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_ORDER", str(N + 1))


@pytest.mark.usefixtures("no_lift_fits")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["cut", "box", "knapsack"])
def test_refine_closes_a_program_whose_lift_does_not_fit(kind, seed):
    model, optimum = small_case(kind, seed)
    bounds = model.refine(gap=1e-6)
    assert (bounds.status, bounds.safe) == ("optimal", True)
    assert bounds.lower <= optimum <= bounds.upper
    assert all(matrix is None for matrix in (bounds.X, bounds.S, bounds.y, bounds.relaxed, bounds.factor))
    assert cc.verify(bounds.certificate(), against=model)


@pytest.mark.usefixtures("no_lift_fits")
@pytest.mark.parametrize("kind", ["cut", "box", "knapsack"])
def test_a_bare_bound_stops_at_the_linear_root(kind):
    model, optimum = small_case(kind, 0)
    bounds = model.bound()
    assert -np.inf < bounds.lower <= optimum <= bounds.upper < np.inf
    assert bounds.safe and bounds.x is not None
    assert bounds.status == "optimal" or "too large for a cone" in bounds.notes[-1]
    assert cc.verify(bounds.certificate(), against=model)


@pytest.mark.usefixtures("no_lift_fits")
@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.bound("P+N"),
        lambda model: model.bound(solver="scs"),
        lambda model: model.refine(inner="K"),
        lambda model: model.C,
        lambda model: model.relax(),
    ],
)
def test_what_needs_the_lift_is_refused(ask):
    model, _ = small_case("box", 0)
    assert "9 variables" in repr(model)
    with pytest.raises(cc.TooLargeError, match="the order of the model is 19"):
        ask(model)


@pytest.mark.usefixtures("no_lift_fits")
def test_infeasibility_is_proved_with_no_lift():
    model = cc.problems.burer(-np.eye(N), A_eq=[[2] * (N - 2) + [0, 0]], b_eq=[5], binary=range(N))
    bounds = model.refine()
    assert (bounds.status, bounds.safe) == ("infeasible", True)
    assert cc.verify(bounds.certificate(), against=model)


@pytest.mark.parametrize("kind", ["cut", "box", "knapsack"])
def test_a_large_lift_is_built_when_its_matrices_are_read(kind, monkeypatch):
    monkeypatch.setattr(lifted, "LARGE_ORDER", 5)
    with monkeypatch.context() as patch:
        patch.delattr(FloatLift, "form")
        model, optimum = small_case(kind, 1)
        bounds = model.refine(gap=1e-6)
    sign = 1 if kind == "knapsack" else -1
    assert sign * np.vdot(model.C, bounds.X) == pytest.approx(optimum)
    assert [A.multiply(bounds.X).sum() for A in model.A] == pytest.approx(model.b)
    assert np.allclose(bounds.S, model.C - sum(y * A for y, A in zip(bounds.y, model.A, strict=True)))
    by_cone = model.bound()
    assert by_cone.inner.cone == "P+N" and by_cone.lower <= optimum <= by_cone.upper


def test_a_dense_program_that_no_run_could_hold_is_refused(monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_MEMORY", "1e7")
    with pytest.raises(cc.TooLargeError, match="even with no lift"):
        cc.problems.box_qp(np.ones((200, 200)))


@pytest.mark.parametrize("kind", ["eq", "ub"])
def test_a_lift_past_the_range_of_floats_gets_a_clear_error(kind):
    row = {f"A_{kind}": [[1e-170, 1e-170]], f"b_{kind}": [1]}
    with pytest.raises(cc.InputError, match="rescale the variables"):
        cc.problems.burer(np.zeros((2, 2)), [-1, -2], **row).bound()
