"""A certificate is about the user's problem, exactly, and as strong as its safe bounds."""

import copy
import math
from fractions import Fraction

import numpy as np
import picos
import pytest
from click.testing import CliRunner
from known import HORN, cycle

import copocone as cc
from copocone.cli import main

burer = cc.problems.burer
Q = np.array([[1.0, -3, 1], [-3, 2, 0], [1, 0, -1]])


def claimed(bounds, model):
    certificate = bounds.certificate()
    cc.verify(certificate, against=model)
    claim = certificate.content["claim"]
    return [
        Fraction(claim[side]) if side in claim else end for side, end in (("lower", -math.inf), ("upper", math.inf))
    ]


def epigraph(k, a, spare=0):
    """min t with k t >= (x - a)^2, which is 0. The spare variables are equal to each other, and unbounded."""
    n = 2 + spare
    row = (np.diag(np.eye(n)[0]), [-2 * a, -k] + [0] * spare, "<=", -a * a)
    equal = {"A_eq": [[0, 0, 1, -1]], "b_eq": [0]} if spare else {}
    lb, ub = [a - 1, -math.inf] + [0] * spare, [a + 1] + [math.inf] * (n - 1)
    return burer(np.zeros((n, n)), np.eye(n)[1], lb=lb, ub=ub, quadratic=[row], **equal)


def program(sense, shift):
    problem, t = picos.Problem(), picos.RealVariable("t")
    problem.set_objective(sense, t if sense == "min" else -t)
    result = cc.Program(problem)
    result.add_copositive(picos.Constant([[1, shift], [shift, 1]]) + t * picos.I(2))
    return result


BUILDERS = {
    "cop": lambda k: cc.Model(Q, [np.ones((3, 3))], [k]),
    "stqp": lambda k: cc.problems.stqp(Q, [0, k, 0]),
    "graph": lambda k: cc.problems.stable_set(cycle(5), [1, 1, k, 1, 1]),
    "cut": lambda k: cc.problems.max_cut(k * cycle(5)),
    "qap": lambda k: cc.problems.qap(Q, k * Q),
    "ball": lambda k: cc.problems.l1_ball(k * Q),
    "knapsack": lambda k: burer(Q, A_ub=[[1, 2, 3]], b_ub=[k], binary=range(3)),
    "all quadratic": lambda k: cc.problems.all_quadratic(Q, [np.eye(3)], [k / 3], ["<="]),
    "epigraph": lambda k: epigraph(k, 5),
    "program": lambda k: program("min", -k),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_a_certificate_fits_its_own_problem_and_no_other(build):
    model = build(3)
    for bounds in [model.bound(), *([model.refine()] if isinstance(model, cc.Model) else [])]:
        certificate = bounds.certificate()
        assert cc.verify(certificate, against=build(3)) == certificate.statement
        for other in (build(3.000000000001), cc.problems.clique(cycle(5))):
            with pytest.raises(cc.CertificateError, match="another problem"):
                cc.verify(certificate, against=other)


def test_a_decision_is_held_against_its_matrix():
    certificate = cc.is_copositive(HORN).certificate
    assert "copositive" in cc.verify(certificate, against=HORN)
    with pytest.raises(cc.CertificateError, match=r"problem.M\[0\]\[0\] is 1 in the certificate, but 2"):
        cc.verify(certificate, against=HORN + 1)


def test_the_command_reads_the_file_with_its_problem_and_sense(tmp_path):
    matrix, proof = str(tmp_path / "Q.txt"), str(tmp_path / "proof.json")
    np.savetxt(matrix, Q)
    cc.problems.stqp(Q, sense="max").bound().certificate().save(proof)

    def status(*options):
        return CliRunner().invoke(main, ["verify", proof, "--against", matrix, *options]).exit_code

    assert (status("--problem", "stqp", "--sense", "max"), status("--problem", "stqp"), status()) == (0, 1, 2)


@pytest.mark.parametrize(("k", "a", "spare", "seconds"), [(7, 1000001, 2, 1e-4), (11, 1000, 0, None), (3, 10, 0, None)])
def test_substituting_the_objective_is_exact(k, a, spare, seconds):
    bounds = (model := epigraph(k, a, spare)).refine(time_limit=seconds)
    lower, upper = claimed(bounds, model)
    assert bounds.lower <= 0 <= bounds.upper and lower <= 0 <= upper


def test_a_variable_with_a_bound_in_the_way_cannot_be_substituted():
    content = copy.deepcopy(epigraph(3, 10).refine().certificate().content)
    content["problem"]["ranges"][1][0] = 1
    with pytest.raises(cc.CertificateError, match="does not define"):
        cc.verify(cc.Certificate(content))


@pytest.mark.parametrize(("sense", "word", "value"), [("min", "minimum", 2), ("max", "maximum", -2)])
def test_the_statement_of_a_program_has_its_sense(sense, word, value):
    bounds = program(sense, -3).bound()
    lower, upper = claimed(bounds, program(sense, -3))
    assert cc.verify(bounds.certificate()).startswith(f"The {word} of") and lower <= value <= upper < lower + 1e-5


def test_a_face_that_is_found_in_exact_data_costs_the_certificate_nothing():
    a, b, c = np.array([[1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 1, 0], [0, 4, 0, 3, 0, 1.0]])
    unit = np.eye(6)
    cross = 1.5 * (np.outer(b, unit[2]) + np.outer(unit[2], b))
    rows = [-np.outer(a, a), cross, np.outer(unit[2], unit[2]), -np.outer(b, b), -np.outer(c, c)]
    cost = np.outer(unit[1], unit[2] + 8 * unit[3]) + np.outer(unit[3], 8 * unit[2] - 7 * unit[3])
    model = cc.Model((cost + cost.T) / 2, rows, [-1, 3, 1, -1, -1])
    bounds = model.bound()
    assert claimed(bounds, model)[0] >= bounds.lower - 1e-6 and bounds.certificate().content["inner"]["face"]


def test_a_refutation_with_no_ray_has_a_certificate():
    model = cc.Model(np.eye(2), [np.diag([1, 0]), [[0, 1], [1, 0]]], [0, 1])
    assert cc.verify(model.bound().certificate(), against=model).startswith("No point")
