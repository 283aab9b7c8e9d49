import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("name", ["quadratic_knapsack", "cardinality_portfolio"])
def test_an_application_finds_a_point_within_a_few_percent(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    bounds = runpy.run_path(str(EXAMPLES / f"{name}.py"))["bounds"]
    assert bounds.safe and bounds.upper - bounds.lower < 0.05 * abs(bounds.upper)


@pytest.mark.parametrize(
    ("name", "pictures", "facts"),
    [
        ("yildirim", 2, ["0.3484, 0.4875"]),
        ("l1_ball", 2, ["-1.33333"]),
        ("hybrid_method", 1, ["[[0.6306, 0.0222], [0.0222, 0.325]]"]),
        (
            "parrilo_copositivity",
            1,
            ["| no proof | proved | -0.105573 |", "[[15.0, 0.0], [0.0, 15.0]]", "stable", "<Lyapunov: no proof found>"],
        ),
        ("parrilo_higher_order", 1, ["| 4.522542 | 4.000000 | 4 |", "| 12.000000 | 12 |", "0.8723"]),
    ],
)
def test_a_papers_script_prints_its_tables_and_draws_its_figures(name, pictures, facts, monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert not [fact for fact in facts if fact not in printed] and len(list(tmp_path.glob("*.png"))) == pictures
