import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from known import PROGRAMS, simplex_minimum
from scipy.io import savemat

from copocone import gallery
from copocone.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples/indefinite.csv"


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def records(*arguments, **options):
    result = run("bound", *arguments, "--json", **options)
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_the_example_is_solved():
    (record,) = records(EXAMPLE, "--problem", "stqp")
    assert record["status"] == "optimal" and record["safe"]
    assert record["lower"] <= simplex_minimum(np.loadtxt(EXAMPLE, delimiter=",")) <= record["upper"]
    assert record["inner"]["cone"] == "P+N" and sum(record["x"]) == pytest.approx(1)


def test_an_infinite_bound_is_null_and_standard_input_is_read():
    (record,) = records("-", "--problem", "stqp", "--outer", "none", input="1 0\n0 1\n")
    assert (record["lower"], record["upper"], record["gap"]) == (pytest.approx(0.5), None, None)


def test_model_files_of_each_kind_need_no_problem(tmp_path):
    data = {key: PROGRAMS[0][key] for key in "CAb"}
    (tmp_path / "m.json").write_text(json.dumps(data))
    np.savez(tmp_path / "m.npz", **data)
    savemat(tmp_path / "m.mat", data)
    found = records(*sorted(tmp_path.iterdir()), "--inner", "i", "--outer", "o", "-r", 1)
    assert [(r["lower"], r["upper"]) for r in found] == [pytest.approx((-302, -228.61538))] * 3


@pytest.mark.corpus
def test_a_clique_number_is_proved_and_a_clique_printed(data):
    path = data / "dimacs/johnson8-2-4.clq"
    lines = run("bound", path, "--problem", "clique", "--inner", "P+N", "--outer", "O", "-r", 2).stdout.splitlines()
    report = dict(line.split(maxsplit=1) for line in lines if not line.startswith(" "))
    assert (report["status"], report["lower"]) == ("optimal", "4")
    edges = [set(line.split()[1:]) for line in path.read_text().splitlines() if line.startswith("e")]
    assert sum(edge <= set(report["clique"].split()) for edge in edges) == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv"),
        ([EXAMPLE], "--problem stqp"),
        ([EXAMPLE, "--problem", "stqp", "--inner", "O"], "an outer cone"),
        ([EXAMPLE, "--problem", "stqp", "-r", -1], "r is -1"),
        ([EXAMPLE, "--problem", "stqp", "--inner", "K", "-r", 30], "would fit"),
        (["\x1b[31mred.csv"], r"\x1b[31m"),
    ],
)
def test_bad_input_ends_with_a_message_and_status_2(arguments, message):
    result = run("bound", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr and "Traceback" not in result.stderr


def test_one_bad_file_does_not_cost_the_others():
    result = run("bound", "missing.csv", EXAMPLE, "--problem", "stqp", "--json")
    assert result.exit_code == 2 and json.loads(result.stdout.splitlines()[-1])["status"] == "optimal"


def test_a_warning_goes_to_standard_error():
    result = run("bound", "-", "--problem", "stqp", input="1 2\n3 1\n")
    assert result.exit_code == 0 and result.stderr.startswith("warning: Q is not symmetric")


def test_cones_are_listed_with_their_side():
    sides = {line.split()[0]: line.split()[1] for line in run("cones").stdout.splitlines()}
    assert {"I": "inner", "K": "inner", "Q": "inner", "P+N": "inner", "O": "outer"}.items() <= sides.items()


def test_an_array_beside_the_matrix_is_not_dropped_in_silence(tmp_path):
    np.savez(tmp_path / "qc.npz", Q=np.eye(2), c=[10, 0])
    assert "only the matrix 'Q' is read, not 'c'" in run("bound", tmp_path / "qc.npz", "--problem", "stqp").stderr


def test_json_may_hold_a_bare_matrix(tmp_path):
    (tmp_path / "Q.json").write_text("[[1, 0], [0, 1]]")
    assert records(tmp_path / "Q.json", "--problem", "stqp")[0]["upper"] == pytest.approx(0.5)


def test_a_wrong_problem_is_met_with_what_the_suffix_suggests(tmp_path):
    (tmp_path / "two.dat").write_text("2\n0 1\n1 0\n\n0 3\n3 0\n")
    assert "For a QAPLIB file" in run("bound", tmp_path / "two.dat", "--problem", "stqp").stderr
    assert records(tmp_path / "two.dat")[0]["upper"] == 6


@pytest.mark.parametrize("other", ["--certificate", "--output"])
def test_one_output_does_not_replace_another(other, tmp_path):
    result = run("bound", EXAMPLE, "--problem", "stqp", "--solution", tmp_path / "q", other, tmp_path / "q")
    assert result.exit_code == 2 and "give each its own name" in result.stderr and not list(tmp_path.iterdir())


def test_gap_takes_the_inner_cone_and_its_level(tmp_path):
    np.savetxt(tmp_path / "horn.txt", gallery.horn())
    arguments = (tmp_path / "horn.txt", "--problem", "stqp", "--gap", 1e-4)
    (record,) = records(*arguments, "--inner", "Q", "-r", 1)
    assert record["status"] == "optimal" and (record["inner"]["cone"], record["inner"]["level"]) == ("Q", 1)
    assert "ignored" not in run("bound", *arguments, "--inner", "Q").stderr
    assert "ignored" in run("bound", *arguments, "--outer", "O").stderr
    assert run("bound", *arguments, "--inner", "nothing", "-r", 1).exit_code == 2
