import os
import signal
from pathlib import Path

import pytest
from click.testing import CliRunner

import copocone as cc
from copocone.cli import bounding, main

EXAMPLE = Path(__file__).parents[2] / "examples/indefinite.csv"
BOUND = ("bound", EXAMPLE, "--problem", "stqp")
full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no full device")


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def press(*arguments):
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@full_disk
def test_a_full_disk_costs_neither_the_bounds_nor_another_output(tmp_path):
    result = run(*BOUND, "--solution", "/dev/full", "--certificate", tmp_path / "proof.json")
    assert result.exit_code == 1 and "lower" in result.stdout and "/dev/full" in result.stderr
    assert (tmp_path / "proof.json").exists()


@full_disk
def test_a_full_disk_does_not_cost_the_answer_of_check():
    result = run("check", EXAMPLE, "--certificate", "/dev/full")
    assert result.exit_code == 1 and "copositive" in result.stdout


@pytest.mark.parametrize("certificate", [press, lambda bounds: 1 / 0])
def test_a_certificate_that_fails_or_is_interrupted_costs_nothing_else(certificate, tmp_path, monkeypatch):
    monkeypatch.setattr(cc.Bounds, "certificate", certificate)
    result = run(*BOUND, "--solution", tmp_path / "x.sol", "--certificate", tmp_path / "proof.json")
    assert result.exit_code == 1 and result.stdout.count("lower") == 1
    assert os.listdir(tmp_path) == ["x.sol"]


def test_ctrl_c_while_printing_loses_nothing(tmp_path, monkeypatch):
    say = bounding.say
    monkeypatch.setattr(bounding, "say", lambda text: (press(), press(), say(text)))
    result = run(*BOUND, "--solution", tmp_path / "x.sol")
    assert result.exit_code == 0 and "lower" in result.stdout and (tmp_path / "x.sol").exists()


@pytest.mark.parametrize("target", ["missing/x.sol", "link"])
def test_a_link_that_leads_nowhere_is_refused_before_the_run(target, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / target)
    result = run(*BOUND, "--solution", tmp_path / "link")
    assert result.exit_code == 2 and not result.stdout and "cannot write" in result.stderr
