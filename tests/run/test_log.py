import io
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import copocone as cc
from copocone.cli import main
from copocone.run.log import Log

PROJECTS = str(Path(__file__).parents[2] / "examples/projects.lp")


def logged(steps, capsys, quiet_seconds=0.0):
    log = Log(quiet_seconds, is_live=False)
    for step in steps:
        log.add(step)
    log.close()
    return capsys.readouterr().err.splitlines()


def test_a_bound_that_creeps_gets_few_lines_and_the_last_one(capsys):
    steps = [cc.Step("tree", k / 1000, k / 20, 100.0, nodes=k + 1) for k in range(1001)]
    heading, *lines = logged(steps, capsys)
    assert "rel. gap" in heading
    assert [float(line.split()[-3]) for line in lines] == pytest.approx([0, 20, 36, 48.8, 50], abs=0.11)


def test_each_better_point_gets_a_line_with_a_star(capsys):
    first, second = np.zeros(1), np.ones(1)
    steps = [(-math.inf, 100, first), (-math.inf, 100, first), (0, 100, first), (0, 99.99, second)]
    lines = logged([cc.Step("tree", 0.0, lower, upper, x=x) for lower, upper, x in steps], capsys)
    assert [line[0] for line in lines[1:]] == ["*", " ", "*"]


def test_a_steady_run_still_shows_that_it_is_alive(capsys):
    lines = logged([cc.Step("K_1", float(seconds), 0.0, 1.0) for seconds in range(12)], capsys)
    assert [float(line.split()[0]) for line in lines[1:]] == [0, 5, 10]


def test_the_quiet_seconds_are_shown_only_if_the_run_lasts(capsys):
    early = cc.Step("P+N", 0.1, 0.0, 4.0)
    assert not logged([early], capsys, 1.0)
    assert len(logged([early, cc.Step("P+N", 1.5, 3.0, 4.0)], capsys, 1.0)) == 3


@pytest.mark.parametrize("terminal", [True, False])
def test_a_log_that_is_asked_for_is_left_on_a_terminal_and_in_a_file(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    cc.read(PROJECTS).refine(progress=True)
    assert stream.getvalue().count("rel. gap") == 1 and ("\x1b" in stream.getvalue()) == terminal
    assert any(line.split()[-3:] == ["67", "67", "0.00e+00"] for line in stream.getvalue().splitlines())


def test_the_command_logs_to_standard_error_and_resumes_without_the_flag(tmp_path):
    command = ["bound", PROJECTS, "--gap", "1e-4", "--json", "--output", str(tmp_path / "table.csv")]
    result = CliRunner().invoke(main, [*command, "--log"])
    assert json.loads(result.stdout)["lower"] == 67 and result.stderr.split()[-3:-1] == ["67", "67"]
    assert "skipping" in CliRunner().invoke(main, command).stderr
