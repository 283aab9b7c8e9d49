"""`Program.refine` against planted and published optima."""

import warnings
from itertools import pairwise

import networkx as nx
import numpy as np
import picos
import pytest
from planted_programs import holds, is_certified, planted_program

import copocone as cc
from copocone.run import timeline


def program_of(sense, objective, constraints=(), copositive=(), over=None):
    problem = picos.Problem()
    problem.set_objective(sense, objective)
    problem.add_list_of_constraints(list(constraints))
    program = cc.Program(problem)
    for S in copositive:
        program.add_copositive(S, over=over)
    return program


def horn_with_a_ball(t=None, over=None, mixing=None):
    """The largest t with Horn - tE copositive is 0, and P+N gives -0.1056. The ball keeps it from a standard form."""
    t = picos.RealVariable("t") if t is None else t
    mixing = np.eye(5) if mixing is None else mixing
    S = picos.Constant(mixing.T @ cc.gallery.horn() @ mixing) - t * picos.Constant(mixing.T @ np.ones((5, 5)) @ mixing)
    return program_of("max", t + 1, [abs(t // 1) <= 4], [S], over)


@pytest.mark.parametrize("seed", [1, 6, 13])
def test_a_program_with_both_kinds_of_constraint_is_closed_and_proved(seed):
    program, optimum = planted_program(seed)
    bounds = program.refine()
    assert bounds.status == "optimal" and bounds.safe and holds(bounds, optimum)
    assert all(holds(step, optimum) for step in bounds.history)
    assert "P+N+rays" in {step.name for step in bounds.history}
    assert is_certified(bounds, program)


@pytest.mark.parametrize("seconds", [0, 0.05, 0.2, 0.5])
def test_the_bounds_hold_at_any_stop(seconds):
    program, optimum = planted_program(2)
    assert holds(program.refine(gap=1e-9, time_limit=seconds), optimum)


def test_ctrl_c_returns_the_bounds_so_far():
    def interrupt(step):
        if step.name == "P+N+rays":
            raise KeyboardInterrupt

    program, optimum = planted_program(2)
    bounds = program.refine(gap=1e-9, progress=interrupt)
    assert bounds.status == "interrupted" and holds(bounds, optimum) and np.isfinite(bounds.gap)


def test_no_step_makes_a_safe_bound_worse():
    history = horn_with_a_ball().refine(inner="I").history
    assert all(a.lower <= b.lower + 1e-6 and b.upper <= a.upper + 1e-6 for a, b in pairwise(history))
    assert {"I_0", "I_3"} <= {step.name for step in history}
    assert history[-1].lower <= 1 <= history[-1].upper < history[-1].lower + 1e-4


def test_the_fractional_chromatic_number_of_the_five_cycle():
    Y, t = picos.SymmetricVariable("Y", 5), picos.RealVariable("t")
    edges = [Y[i, j] == 0 for i, j in nx.cycle_graph(5).edges]
    program = program_of("min", t, [picos.maindiag(Y) == t, Y >> np.ones((5, 5)), *edges])
    program.add_completely_positive(Y)
    assert program.bound().lower == pytest.approx(5**0.5, rel=1e-4)
    bounds = program.refine()
    assert bounds.status == "optimal" and bounds.safe and bounds.lower <= 2.5 <= bounds.upper


def test_the_tree_proves_the_rays_over_a_domain():
    G = np.eye(5) + np.eye(5, k=1)
    program = horn_with_a_ball(over=cc.Domain(G), mixing=G)
    assert program.bound().lower < 0.9
    bounds = program.refine()
    assert bounds.status == "optimal" and bounds.lower <= 1 <= bounds.upper


def test_with_integers_the_bounds_are_not_safe_and_the_certificate_says_why():
    k = picos.IntegerVariable("k", lower=-5, upper=5)
    S = picos.Constant(cc.gallery.horn() + 2.5) - k * picos.Constant(np.ones((5, 5)))
    bounds = program_of("max", k, copositive=[S]).refine(inner="I", time_limit=20)
    assert bounds.lower <= 2 <= bounds.upper < 2.001 and not bounds.safe
    with pytest.raises(cc.CertificateError, match="integer"):
        bounds.certificate()


def test_a_long_silent_run_says_that_it_is_still_going(monkeypatch):
    monkeypatch.setattr(timeline, "FIRST_REMINDER", 1e-3)
    with pytest.warns(UserWarning, match="give a time_limit"):
        horn_with_a_ball().refine()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        horn_with_a_ball().refine(time_limit=60)


@pytest.mark.parametrize(("options", "message"), [({"gap": 0}, "gap"), ({"inner": "O"}, "an outer cone")])
def test_bad_options_are_named(options, message):
    with pytest.raises(cc.InputError, match=message):
        horn_with_a_ball().refine(**options)
