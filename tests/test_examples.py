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
