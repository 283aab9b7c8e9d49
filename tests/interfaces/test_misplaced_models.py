import subprocess
import sys

import picos
import pytest

import copocone as cc

MODELS = {
    "PICOS": picos.Problem,
    "CVXPY": lambda: (cp := pytest.importorskip("cvxpy")).Problem(cp.Minimize(0)),
    "Pyomo": lambda: pytest.importorskip("pyomo.environ").ConcreteModel(),
    "dimod": lambda: pytest.importorskip("dimod").BQM({"a": 1}, {}, 0, "SPIN"),
}
PLACES = [
    cc.Model,
    cc.read,
    cc.is_copositive,
    cc.is_completely_positive,
    cc.are_copositive,
    cc.bound_many,
    lambda model: cc.bound_many([model]),
    cc.problems.qubo,
    cc.problems.burer,
    cc.problems.stqp,
    cc.problems.max_cut,
    cc.problems.clique,
    lambda model: cc.verify(cc.problems.stqp([[1]]).bound().certificate(), against=model),
]


@pytest.mark.parametrize("tool", MODELS)
def test_another_tools_model_in_the_wrong_place_points_to_from_model(tool):
    for place in PLACES + [cc.Program] * (tool != "PICOS"):
        with pytest.raises(cc.InputError, match=f"is a {tool} model: copocone.from_model"):
            place(MODELS[tool]())


def test_from_model_says_what_it_takes():
    with pytest.raises(cc.InputError, match="of type list, but must be a PICOS or CVXPY Problem"):
        cc.from_model([[1]])


def test_no_optional_tool_is_imported_unasked():
    code = "import sys, copocone as cc; cc.from_model, cc.problems.stqp([[1]]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "copocone" in loaded and not {"cvxpy", "pyomo", "dimod", "pandas"} & set(loaded)
