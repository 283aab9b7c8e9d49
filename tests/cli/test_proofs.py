import json

import pytest
from click.testing import CliRunner

from copocone.cli import main


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


@pytest.mark.parametrize(
    ("text", "answer", "strict"),
    [
        ("0.01 -0.1\n-0.1 1", True, False),
        ("1/9 -1/3\n-1/3 1", True, False),
        ("1 -1\n-1 0.99999999999999999999", False, False),
    ],
)
def test_decimals_and_fractions_are_read_exactly(text, answer, strict, tmp_path):
    record = json.loads(run("check", "-", "--json", "--certificate", tmp_path / "c.json", input=text).stdout)
    assert (record["answer"], record["strict"]) == (answer, strict)
    verified = run("verify", tmp_path / "c.json")
    assert verified.exit_code == 0 and ("not copositive" in verified.stdout) != answer


def test_complete_positivity_is_checked():
    assert "completely positive, exactly" in run("check", "-", "--completely-positive", input="2 1\n1 2").stdout


def test_a_refined_bound_is_certified_and_a_forgery_fails_with_status_1(tmp_path):
    graph, proof = "p edge 5 5\ne 1 2\ne 2 3\ne 3 4\ne 4 5\ne 5 1\n", tmp_path / "proof.json"
    assert run("bound", "-", "--problem", "clique", "--gap", 1e-6, "--certificate", proof, input=graph).exit_code == 0
    assert "no clique of 3 vertices" in run("verify", proof, "--explain").stdout
    proof.write_text(proof.read_text().replace('"upper":"2"', '"upper":"1"'))
    forged = run("verify", proof)
    assert (forged.exit_code, forged.stdout) == (1, "") and "claim.upper" in forged.stderr


def test_a_certificate_never_replaces_its_input(tmp_path):
    (path := tmp_path / "M.txt").write_text("1")
    for command in (["check"], ["bound", "--problem", "stqp"]):
        assert run(*command, path, "--certificate", path).exit_code == 2 and path.read_text() == "1"
