import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "picture", "facts"),
    [
        (
            "parrilo_copositivity",
            "parrilo_lyapunov.png",
            ["| no proof | proved | -0.105573 |", "[[15.0, 0.0], [0.0, 15.0]]", "stable", "<Lyapunov: no proof found>"],
        ),
        (
            "parrilo_higher_order",
            "parrilo_max_cut.png",
            ["| 4.522542 | 4.000000 | 4 |", "| 12.000000 | 12 |", "0.8723"],
        ),
    ],
)
def test_the_quick_run_prints_the_papers_results(name, picture, facts, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert [fact for fact in facts if fact not in printed] == [] and (tmp_path / picture).exists()
