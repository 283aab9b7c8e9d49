import math
import os
import signal
import time
from contextlib import suppress

import numpy as np
import picos
import pytest

import copocone as cc
from copocone import program
from copocone.engines import through_clarabel
from copocone.engines.highs import quiet_highs, run_highs
from copocone.engines.splitting import iteration
from copocone.errors import SolverError
from copocone.run import sandwich
from copocone.runtime import forked, interrupts
from copocone.runtime.clock import Clock, OutOfTime

forks = pytest.mark.skipif(not forked.CAN_FORK, reason="this system does not fork")


def press():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert not interrupts.requested()


def as_compiled_code_reports_it(task):
    try:
        press()
    except KeyboardInterrupt as error:
        raise SystemError("returned a result with an exception set") from error


def swallowed(task):
    with suppress(KeyboardInterrupt):
        press()
    task.clock.check()


@pytest.mark.parametrize("engine", [as_compiled_code_reports_it, swallowed])
def test_ctrl_c_in_an_engine_is_no_failure_and_further_ones_lose_nothing(engine, monkeypatch):
    result_of = sandwich.result_of

    def pressed_again(*arguments, **fields):
        press()
        press()
        return result_of(*arguments, **fields)

    monkeypatch.setattr(interrupts, "UNWINDING_SECONDS", 0.0)
    monkeypatch.setattr(iteration, "solve", engine)
    monkeypatch.setattr(sandwich, "result_of", pressed_again)
    bounds = cc.problems.stqp(np.eye(4)).bound()
    assert bounds.status == bounds.inner.status == "interrupted"
    assert -math.inf < bounds.lower <= 0.25 <= bounds.upper < math.inf


def test_ctrl_c_in_the_set_up_of_a_program_gives_infinite_bounds(monkeypatch):
    monkeypatch.setattr(program, "Reading", lambda *arguments: press())
    stated = cc.Program(picos.Problem())
    stated.add_copositive(picos.SymmetricVariable("S", 2))
    bounds = stated.bound()
    assert (bounds.lower, bounds.upper, bounds.status) == (-math.inf, math.inf, "interrupted")


def test_a_handler_of_the_users_own_is_left_in_place():
    seen = []
    signal.signal(signal.SIGINT, lambda *arguments: seen.append(True))
    bounds = cc.problems.stqp(np.eye(4)).bound(progress=lambda step: press())
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert seen and bounds.status == "optimal"


def test_ctrl_c_stops_highs_which_can_then_go_on():
    rng = np.random.default_rng(0)
    highs = quiet_highs()
    columns = np.arange(120, dtype=np.int32)
    highs.addVars(120, np.zeros(120), np.ones(120))
    highs.changeColsCost(120, columns, -rng.random(120))
    for _ in range(120):
        highs.addRow(-np.inf, 1, 120, columns, rng.random(120))

    def press_once(event):
        if not pressed:
            pressed.append(True)
            press()

    pressed = []
    highs.cbSimplexInterrupt.subscribe(press_once)
    with pytest.raises(KeyboardInterrupt):
        run_highs(highs, Clock())
    assert "Interrupt" in str(highs.getModelStatus())
    assert run_highs(highs, Clock()) == "optimal"


@forks
def test_a_child_gives_its_result_or_its_error():
    assert forked.stoppable(os.getpid, Clock(), 0) != os.getpid()
    with pytest.raises(ZeroDivisionError):
        forked.stoppable(lambda: 1 / 0, Clock(), 0)
    with pytest.raises(SolverError, match="killed"):
        forked.stoppable(lambda: os._exit(1), Clock(), 0)


@forks
def test_a_child_that_never_ends_is_killed_at_the_deadline_and_on_ctrl_c():
    with pytest.raises(OutOfTime):
        forked.stoppable(lambda: time.sleep(1e6), Clock.after(0.05), 0)
    with pytest.raises(KeyboardInterrupt):
        forked.stoppable(lambda: time.sleep(1e6), Clock(heartbeat=press), 0)


@forks
def test_clarabel_gives_the_same_bound_in_a_child(monkeypatch):
    model = cc.problems.stqp(np.eye(5) + np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0))
    here = model.bound(outer=None, solver="clarabel")
    monkeypatch.setattr(through_clarabel, "MOST_IN_PROCESS", 0)
    assert model.bound(outer=None, solver="clarabel").lower == pytest.approx(here.lower)


def test_a_solver_that_helps_to_build_a_result_is_not_stopped():
    with interrupts.deferred():
        assert not interrupts.completes(press)
        with interrupts.postponed() as is_interrupted:
            assert not is_interrupted()
