"""Programs with indicator constraints, SOS sets and semicontinuous variables, against enumeration and SCIP."""

import itertools
import json
import math
import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np
import pyscipopt
import pytest
from formats.builders import text

import copocone as cc
from copocone.formats.programs.lp import read_lp
from copocone.model import lifted_model
from copocone.reformulation.disjunctions import Disjunctive

N = 4
SWITCHES = 2
NAMES = [*(f"x{j}" for j in range(N)), *(f"z{k}" for k in range(SWITCHES))]
TOLERANCE = 1e-9


@dataclass
class Instance:
    """min x'Qx + c'x over N variables and SWITCHES binaries. An indicator is (variable, value, a, relation, side)."""

    Q: np.ndarray
    c: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray
    least_sum: int
    indicators: list
    kind: int
    members: list
    semi: int

    def is_feasible(self, x):
        in_range = (self.lb <= x) & (x <= self.ub)
        in_range[self.semi] |= x[self.semi] == 0
        places = np.flatnonzero(x[self.members])
        excesses = [(a @ x - side, relation) for z, value, a, relation, side in self.indicators if x[z] == value]
        misses = [{"<=": excess, ">=": -excess, "=": abs(excess)}[relation] for excess, relation in excesses]
        return (
            in_range.all()
            and not (x[self.integer] % 1).any()
            and (not len(places) or places[-1] - places[0] < self.kind)
            and max([*misses, self.least_sum - x.sum()]) <= TOLERANCE
        )

    def value(self, x):
        return x @ self.Q @ x + self.c @ x

    def enumerated(self):
        values = (sorted({0, *range(lower, upper + 1)}) for lower, upper in zip(self.lb, self.ub, strict=True))
        points = map(np.array, itertools.product(*values))
        return min((self.value(x) for x in points if self.is_feasible(x)), default=math.inf)

    def lp(self):
        def linear(a):
            return " ".join(f"{value:+} {name}" for value, name in zip(a, NAMES, strict=True))

        products = " ".join(f"{2 * self.Q[i, j]:+} x{i} * x{j}" for i, j in np.argwhere(self.Q))
        lines = ["Minimize", f" obj: {linear(self.c)}" + (f" + [ {products} ] / 2" if products else ""), "Subject To"]
        lines.append(f" total: {linear([1] * len(NAMES))} >= {self.least_sum}")
        for k, (z, value, a, relation, side) in enumerate(self.indicators):
            terms = " ".join(f"{a[j]:+} x{j}" for j in range(N))
            lines.append(f" i{k}: {NAMES[z]} = {value} -> {terms} {relation} {side}")
        lines += ["Bounds", *(f" {self.lb[j]} <= x{j} <= {self.ub[j]}" for j in range(N))]
        lines += ["Binaries", *NAMES[N:], "Generals", *(f"x{j}" for j in range(N) if self.integer[j])]
        members = " ".join(f"x{j}:{self.members.index(j) + 1}" for j in sorted(self.members))
        lines += ["Semi-Continuous", f" x{self.semi}", "SOS", f" s: S{self.kind}:: {members}", "End"]
        return "\n".join(lines) + "\n"


def instance(seed, *, integer):
    rng = np.random.default_rng(seed)
    lb = np.append(rng.integers(-2, 1, N), [0] * SWITCHES)
    ub = np.append(rng.integers(1, 4, N), [1] * SWITCHES)
    semi = int(rng.integers(N))
    # SCIP takes no negative semicontinuous variable.
    lb[semi], ub[semi] = (-4, -2) if integer and seed % 3 == 0 else (2, 4)
    indicators = [
        (
            N + rng.integers(SWITCHES),
            rng.integers(2),
            np.append(rng.choice([-2, -1, 1, 2], N), [0] * SWITCHES),
            rng.choice(["<=", ">=", "="]),
            rng.integers(-3, 4),
        )
        for _ in range(3)
    ]
    Q = np.pad(np.triu(rng.integers(-3, 4, (N, N))), (0, SWITCHES))
    c = rng.integers(-5, 6, len(NAMES))
    is_integer = np.array([integer] * N + [True] * SWITCHES)
    kind = 1 + seed % 2
    members = rng.permutation(N)[: kind + 2].tolist()
    return Instance(Q, c, lb, ub, is_integer, rng.integers(-2, 7), indicators, kind, members, semi)


def scip_optimum(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return math.inf if scip.getStatus() == "infeasible" else scip.getObjVal()


def saved(tmp_path, content):
    path = tmp_path / "p.lp"
    path.write_text(content)
    return path


def solved(path, optimum, tolerance=1e-9):
    """Return the bounds, once they have closed on the optimum and their certificate has matched the file."""
    bounds = cc.read(path).refine(gap=1e-6, time_limit=60)
    if optimum == math.inf:
        assert bounds.status == "infeasible"
    else:
        assert bounds.lower - tolerance <= optimum <= bounds.upper + tolerance
        assert bounds.upper - bounds.lower < 1e-3
    assert cc.verify(bounds.certificate(), against=path)
    return bounds


def check_point(problem, bounds):
    if bounds.x is not None:
        assert list(bounds.solution["x"]) == NAMES
        assert problem.is_feasible(bounds.x)
        assert problem.value(bounds.x) == pytest.approx(bounds.upper, abs=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_integer_program_agrees_with_enumeration(tmp_path, seed):
    problem = instance(seed, integer=True)
    check_point(problem, solved(saved(tmp_path, problem.lp()), problem.enumerated()))


@pytest.mark.parametrize("seed", range(12))
def test_continuous_program_agrees_with_scip(tmp_path, seed):
    problem = instance(seed, integer=False)
    path = saved(tmp_path, problem.lp())
    check_point(problem, solved(path, scip_optimum(path), 1e-4))


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_without_a_tree(tmp_path, seed):
    problem = instance(seed, integer=True)
    bounds = cc.read(saved(tmp_path, problem.lp())).bound()
    assert bounds.lower <= problem.enumerated() <= bounds.upper
    check_point(problem, bounds)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(3))
def test_file_that_scip_writes(tmp_path, seed, suffix):
    rng = np.random.default_rng(seed)
    scip = pyscipopt.Model()
    scip.hideOutput()
    x = [scip.addVar(f"s{j}", lb=-1, ub=3, obj=-int(rng.integers(1, 6))) for j in range(5)]
    z = scip.addVar("z", vtype="B", obj=1)
    scip.addConsIndicator(x[0] + x[1] + x[4] <= 2, z)
    scip.addConsIndicator(x[2] - x[3] - x[4] >= 1, z, activeone=False)
    scip.addConsSOS1(x[3:])
    scip.addConsSOS2(x[:4], rng.permutation(4).tolist())
    path = tmp_path / f"p.{suffix}"
    scip.writeProblem(str(path), verbose=False)
    scip.optimize()
    assert solved(path, scip.getObjVal(), 1e-6).x.shape == (6,)


@pytest.mark.parametrize(
    ("bounds", "optimum"),
    [("2 <= x <= 5", -2), ("3 <= x <= 5", 0), ("x <= 5", -2.25), ("x >= 2", -2), ("x = 2", -2), ("2 <= x <= 1", 0)],
)
def test_semicontinuous_variable_is_zero_or_in_its_range(tmp_path, bounds, optimum):
    # The objective is (x - 1.5)^2 - 2.25.
    content = f"min\n - 3 x + [ 2 x^2 ] / 2\nbounds\n {bounds}\nsemi\n x\nend\n"
    solved(saved(tmp_path, content), optimum)


@pytest.mark.parametrize("count", [6, 24])
@pytest.mark.parametrize("share", [0.01, 0.52, 0.99])
def test_a_set_of_type_two_interpolates(tmp_path, count, share):
    values = np.random.default_rng(count).integers(-20, 20, count)
    position = round(share * (count - 1), 2)

    def linear(coefficients):
        return " ".join(f"{value:+} w{j}" for j, value in enumerate(coefficients))

    members = " ".join(f"w{j}:{j}" for j in range(count))
    rows = f"{linear([1] * count)} = 1\n{linear(range(count))} = {position}"
    path = saved(tmp_path, f"min\n{linear(values)}\nst\n{rows}\nsos\n S2:: {members}\nend\n")
    assert solved(path, np.interp(position, range(count), values)).x.shape == (count,)


@pytest.mark.parametrize(
    ("content", "optimum"),
    [
        ("max\n x + 2 y - z\nst\n x + y <= 6\n z = 0 -> y <= 1\nbin\n z\nend\n", 11),
        ("min\n x + 2 z\nst\n z = 0 -> x >= 3\n z = 1 -> x >= -1\nbounds\n x free\nbin\n z\nend\n", 1),
        ("max\n x + 2 y\nst\n x - y <= 1\n y - x <= 2\nsos\n S1:: x:1 y:2\nend\n", 4),
        ("min\n - 3 x + [ 2 x^2 ] / 2\nbounds\n x >= 2\ngen\n x\nsemi\n x\nend\n", -2),
    ],
)
def test_variables_need_no_bounds(tmp_path, content, optimum):
    bounds = cc.read(saved(tmp_path, content)).bound()
    assert bounds.lower <= optimum <= bounds.upper
    solved(saved(tmp_path, content), optimum)


def test_indicator_on_a_quadratic_row(tmp_path):
    content = "max\n x + y + 3 z\nst\n z = 1 -> [ x^2 + y^2 ] <= 2\nbounds\n x <= 2\n y <= 2\nbin\n z\nend\n"
    solved(saved(tmp_path, content), 5)


def test_indicator_on_a_row_that_cannot_hold_is_off():
    data = read_lp(text("max\n x + 3 z\nst\n z = 1 -> x <= 1\nbounds\n x <= 2\nbin\n z\nend\n"))
    model = lifted_model(Disjunctive(replace(data, row_lower=np.array([1.5]))))
    assert model.refine().x.tolist() == [2, 0]


SHUT = "min\n - x - y + 3 z\nst\n r: z = 0 -> x + y <= 1\nbounds\n x <= 4\n 2 <= y <= 4\nbin\n z\nsemi\n y\nend\n"


def test_auxiliary_names_differ_from_those_of_the_user():
    names = ["slack of r", "not y", "y"]
    data = replace(read_lp(text(SHUT)), names=names)
    family = Disjunctive(data)
    assert len(set(family.program.names)) == family.program.n == 6
    assert lifted_model(family).refine().solution == {"x": dict(zip(names, [4, 4, 1], strict=True))}


def test_result_has_a_matrix_of_the_model(tmp_path):
    model = cc.read(saved(tmp_path, SHUT))
    assert np.vdot(model.C, model.refine().X) == pytest.approx(-5)


@pytest.mark.parametrize(("old", "new"), [("z = 0", "z = 1"), ("semi\n y\n", ""), ("end", "sos\n S1:: x:1 y:2\nend")])
def test_certificate_matches_no_other_file(tmp_path, old, new):
    certificate = cc.read(saved(tmp_path, SHUT)).refine().certificate()
    with pytest.raises(cc.CertificateError, match="another problem"):
        cc.verify(certificate, against=saved(tmp_path, SHUT.replace(old, new)))


def test_command_line_shows_no_auxiliary_variable(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "copocone", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    saved(tmp_path, SHUT)
    report = json.loads(
        run("bound", "p.lp", "--gap", "1e-6", "--json", "--solution", "p.sol", "--certificate", "p.json")
    )
    assert report["x"] == [4, 4, 1]
    assert (tmp_path / "p.sol").read_text() == "x 4\ny 4\nz 1\n"
    assert "-5" in run("verify", "p.json", "--against", "p.lp")
