"""Models and solutions that are written here, and read here or by another solver."""

import json
import os
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner

import copocone as cc
from copocone.cli import main
from copocone.formats.programs.solution_file import read_solution
from copocone.formats.source import Source

problems = cc.problems
Q = np.array([[1.0, -3, 1], [-3, 2, 0], [1, 0, -1]]) / 3
FLOW = np.array([[0, 5, 2], [1, 0, 3], [7, 4, 0]])
DISJUNCTIONS = """max
 x + 2 y - 3 z + w + 0.1 n + [ x * y - w^2 ] / 2 + 7
st
 cap: 1 <= x + y <= 7
 shut: z = 0 -> x + w <= 1
 disc: n + [ x^2 + w^2 ] <= 12.5
bounds
 x <= 4
 2 <= y <= 5
 -1 <= w <= 3
 -inf <= n <= 2
binary
 z
general
 n
semi
 y
sos
 S2:: x:1 y:2 w:3
end
"""
SMALL = "max\n x + 2 y + [ 2 x * y ] / 2 + 3\nst\n cap: x + y + z <= 3\nbounds\n y <= 1.5\ngeneral\n x\nend\n"


def from_text(text):
    Path("given.lp").write_text(text)
    return cc.read("given.lp")


MODELS = {
    "rows": lambda: problems.burer(
        Q,
        [0.1, 0, 1e-7],
        A_eq=[[1, 1, 1]],
        b_eq=[2],
        A_ub=[[2, 0.3, 0], [0, 0, 0]],
        b_ub=[3, 1],
        lb=[0, -1, None],
        ub=[6, 4, 2],
        integer=[0],
        constant=-1.5,
        quadratic=[(np.eye(3), [1, 0, 0], "<=", 9)],
    ),
    "pairs": lambda: problems.burer(Q, ub=2, complementarity=[(0, 1), (2, 2)], sense="max"),
    "disjunctions": lambda: from_text(DISJUNCTIONS),
    "qubo": lambda: problems.qubo(np.pad(Q, (0, 1))),
    "stqp": lambda: problems.stqp(Q, [1, 0, 2], "max"),
    "all quadratic": lambda: problems.all_quadratic(Q, [np.eye(3)], [0.6], ["<="]),
    "max-cut": lambda: problems.max_cut(nx.cycle_graph("abcde")),
    "clique": lambda: problems.clique(nx.path_graph("abcd"), [1, 2, 3, 1]),
    "qap": lambda: problems.qap(FLOW, FLOW.T),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scip(path):
    model = pytest.importorskip("pyscipopt").Model()
    model.hideOutput()
    model.readProblem(path)
    return model


def run(*arguments):
    return CliRunner().invoke(main, ["bound", *arguments], catch_exceptions=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS)
def test_an_lp_file_has_the_same_optimum_here_and_in_scip(name):
    model = MODELS[name]()
    model.write("p.lp")
    again = cc.read("p.lp")
    other = scip("p.lp")
    other.optimize()
    for bounds in (model.refine(), again.refine()):
        assert (bounds.lower, bounds.upper) == pytest.approx((other.getObjVal(),) * 2, rel=1e-3, abs=1e-5)
    again.write("again.lp")
    assert Path("again.lp").read_text() == Path("p.lp").read_text()


@pytest.mark.parametrize("name", ["rows", "disjunctions", "qubo"])
def test_a_certificate_matches_the_written_file_exactly(name):
    model = MODELS[name]()
    model.write("p.lp")
    assert cc.verify(model.refine().certificate(), against=cc.read("p.lp"))


def test_names_that_an_lp_file_cannot_hold_change_and_stay_apart():
    names = ["a b", "a_b", "a-b", "x[1,2]", "x(1,2)", "end", "2nd", "inf", "é", "", "free", "e1", "st", "n" * 300]
    model = problems.burer(-np.eye(14), np.arange(14) / 10, binary=range(14), names=names)
    with pytest.warns(UserWarning, match="'a b', so it is written as 'a_b_2'"):
        model.write("p.lp")
    bounds = cc.read("p.lp").refine()
    assert list(bounds.solution["x"])[1] == "a_b" and bounds.upper == pytest.approx(-5.5)
    other = scip("p.lp")
    assert {variable.name for variable in other.getVars()} == {*bounds.solution["x"], "quadobjvar"}


@pytest.mark.parametrize(("suffix", "m"), list(product((".json", ".npz", ".mat"), (0, 1, 3))))
def test_a_model_file_holds_the_same_data(suffix, m):
    A = [np.ones((3, 3)), np.diag([0.1, 0, 1e-30]), Q][:m]
    model = cc.Model(Q, A, [1, 1 / 3, -2][:m], ["==", "<=", ">="][:m])
    model.write(f"p{suffix}")
    again = cc.read(f"p{suffix}")
    assert (again.C.tolist(), again.b.tolist(), again.senses) == (Q.tolist(), model.b.tolist(), model.senses)
    assert [matrix.toarray().tolist() for matrix in again.A] == [matrix.tolist() for matrix in A]


@pytest.mark.parametrize(
    ("model", "path", "message"),
    [
        (cc.Model(Q), "old.lp", "no LP form"),
        (problems.burer(Q, A_ub=[[1, 1, 1]], b_ub=[1e25], ub=1), "old.lp", "takes as infinite"),
        (cc.Model(Q), "p.txt", "the suffix must be"),
        (cc.Model(Q), "missing/p.json", "folder does not exist"),
        (cc.Model(Q), 3, "the name of a file"),
    ],
)
def test_a_write_that_fails_changes_nothing(model, path, message):
    Path("old.lp").write_text("old")
    with pytest.raises(cc.InputError, match=message):
        model.write(path)
    assert os.listdir() == ["old.lp"] and Path("old.lp").read_text() == "old"


def by_scip():
    model = scip("given.lp")
    model.optimize()
    model.writeBestSol("start.sol")


def by_highs(style):
    import highspy

    Path("linear.lp").write_text(SMALL.replace(" + [ 2 x * y ] / 2", "").replace("y <= 1.5", "y <= 1"))
    highs = highspy.Highs()
    highs.silent()
    highs.readModel("linear.lp")
    highs.run()
    highs.writeSolution("start.sol", style)


WRITERS = {
    "SCIP": by_scip,
    "HiGHS": lambda: by_highs(0),
    "HiGHS, as a table": lambda: by_highs(1),
    "HiGHS, sparse": lambda: by_highs(4),
    "Gurobi": lambda: Path("start.sol").write_text(
        "# Solution for model p\n# Objective value = 9\nx 2\ny 1e+00\nz 0\n"
    ),
    "MIPLIB": lambda: Path("start.sol").write_text("=obj= 9\r\nx 2\r\ny 1\r\n"),
    "copocone": lambda: run("given.lp", "--gap", "1e-6", "--solution", "start.sol"),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_start_is_read_as_each_solver_writes_it(writer):
    from_text(SMALL)
    WRITERS[writer]()
    result = run("given.lp", "--gap", "1e-6", "--start", "start.sol", "--time-limit", "0", "--json")
    assert not result.stderr and json.loads(result.stdout)["x"] == pytest.approx([2, 1, 0], abs=1e-6)
    assert read_solution(Source.load("start.sol"))["x"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "start.sol: the file is empty"),
        ("x 1\ny one\n", "start.sol, line 2"),
        ("x 1\nx 2\n", "line 2: 'x' has two values"),
        ("x 1 2 3\n", "expected a name and a value"),
        ("solution status: infeasible\nno solution available\n", "there is no solution"),
        ("Model status\nInfeasible\n\n# Primal solution values\nNone\n", "there is no solution"),
        ("q 1\n", "'q', which is not among the variables"),
    ],
)
def test_a_bad_start_file_is_refused(text, message):
    from_text(SMALL)
    Path("start.sol").write_text(text)
    result = run("given.lp", "--gap", "1e-6", "--start", "start.sol")
    assert result.exit_code == 2 and message in result.stderr


def test_the_command_warns_of_an_infeasible_start_and_keys_its_row_by_the_start():
    from_text(SMALL)
    command = ("given.lp", "--gap", "1e-6", "--start", "start.sol", "--node-limit", "50", "--output", "table.csv")
    Path("start.sol").write_text("x 9\n")
    assert "the row 'cap' is 9, but must be at most 3" in run(*command).stderr
    assert "skipping" in run(*command).stderr
    Path("start.sol").write_text("x 1\n")
    assert not run(*command).stderr and "node_limit=50" in Path("table.csv").read_text()
    assert "need --gap" in run("given.lp", "--node-limit", "5").stderr


@pytest.mark.parametrize(("suffix", "sense", "scale"), list(product((".lp", ".mps"), ("min", "max"), (1, 1e11))))
def test_scip_accepts_the_solution_of_a_quadratic_objective(suffix, sense, scale):
    Path("p.lp").write_text(
        f"{sense}\n - x + [ {2 * scale} x^2 + {scale} x * y + {2 * scale} y^2 ] / 2 + 5\n"
        "st\n c: x + 1.1 y >= 2\nbounds\n x <= 3.3\n y <= 3.7\nend\n"
    )
    Path("p.mps").write_text(
        f"NAME p\nOBJSENSE\n {sense.upper()}\nROWS\n N obj\n G c\nCOLUMNS\n x obj -1 c 1\n y c 1.1\n"
        "RHS\n r c 2 obj -5\nBOUNDS\n UP b x 3.3\n UP b y 3.7\n"
        f"QUADOBJ\n x x {2 * scale}\n x y {scale / 2}\n y y {2 * scale}\nENDATA\n"
    )
    report = json.loads(run(f"p{suffix}", "--gap", "1e-6", "--solution", "p.sol", "--json").stdout)
    model = scip(f"p{suffix}")
    point = model.readSolFile("p.sol")
    assert model.checkSol(point, printreason=False, original=True)
    assert model.getSolObjVal(point) == pytest.approx(report["upper"], rel=1e-5)
    assert list(report["solution"]["x"]) == ["x", "y"]


def test_two_names_stay_apart_in_a_solution_and_in_a_start():
    columns = "".join(f"    {name:<10}obj       {cost:>12}\n" for name, cost in (("a b", -1), ("a_b", -2), ("c d", -1)))
    bounds = "".join(f" UP b         {name:<10}{top:>12}\n" for name, top in (("a b", 4), ("a_b", 3), ("c d", 1)))
    Path("p.mps").write_text(f"NAME\nROWS\n N  obj\nCOLUMNS\n{columns}BOUNDS\n{bounds}ENDATA\n")
    assert "calls 'a b' 'a_b_2'" in run("p.mps", "--solution", "p.sol").stderr
    assert Path("p.sol").read_text() == "a_b_2 4\na_b 3\nc_d 1\n"
    first = cc.read("p.mps").refine(start=read_solution(Source.load("p.sol"))).history[0]
    assert (first.name, first.x.tolist()) == ("start", [4, 3, 1])
