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
    ("name", "figure", "pictures"),
    [
        ("yildirim", "0.3484, 0.4875", 2),
        ("l1_ball", "-1.33333", 2),
        ("hybrid_method", "[[0.6306, 0.0222], [0.0222, 0.325]]", 1),
    ],
)
def test_a_papers_script_prints_its_tables_and_draws_its_figures(name, figure, pictures, monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](["--quick", "--output", str(tmp_path)])
    assert figure in capsys.readouterr().out and len(list(tmp_path.glob("*.png"))) == pictures
