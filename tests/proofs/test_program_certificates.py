"""Certificates of general programs, against optima that are planted or known in closed form."""

import itertools
import math
from fractions import Fraction

import numpy as np
import picos
import pytest
from seeded_programs import on_a_face, planted

import copocone as cc
from copocone.contract import registry

HORN = np.array(cc.gallery.horn(), dtype=float)
pytestmark = pytest.mark.filterwarnings("ignore:the certificate proves only")


def program_of(sense, objective, constraints=(), copositive=(), completely_positive=(), over=None):
    problem = picos.Problem()
    problem.set_objective(sense, objective)
    problem.add_list_of_constraints(list(constraints))
    program = cc.Program(problem)
    for S in copositive:
        program.add_copositive(S, over=over)
    for X in completely_positive:
        program.add_completely_positive(X, over=over)
    return program


def proved(program, bounds, kind="program"):
    certificate = bounds.certificate()
    assert certificate.content["problem"]["kind"] == kind
    assert certificate.explain().startswith(cc.verify(certificate, against=program))
    return [Fraction(certificate.content["claim"][side]) for side in ("lower", "upper")]


def assert_proves(program, optimum, width=1e-5, **options):
    lower, upper = proved(program, program.bound(**options))
    assert lower - 1e-12 <= optimum <= upper + 1e-12
    assert upper - lower <= width * max(1, abs(optimum))


def nearest_to(M):
    S = picos.SymmetricVariable("S", len(M))
    return program_of("min", abs(S - M), copositive=[S])


@pytest.mark.parametrize(("seed", "scaled"), [(1, False), (4, True)])
def test_both_kinds_of_constraint_have_a_proof_on_both_sides(seed, scaled):
    program, optimum = planted(seed, scaled)
    bounds = program.refine(gap=0.01)
    lower, upper = proved(program, bounds)
    assert lower <= optimum <= upper
    assert [lower, upper] == pytest.approx([bounds.lower, bounds.upper], rel=1e-4)


@pytest.mark.parametrize(("inner", "r"), [("P+N", 0), ("K", 1), ("Q", 1)])
def test_a_norm_as_the_objective_is_safe_and_proved(inner, r):
    program = nearest_to(np.array([[1.0, -3], [-3, 1]]))
    assert program.bound(inner, r=r).safe
    assert_proves(program, 2, inner=inner, r=r)


def test_refine_proves_with_rays_what_p_plus_n_cannot():
    t = picos.RealVariable("t")
    program = program_of("min", t + 1, [abs(t // 1) <= 5], copositive=[HORN + t * picos.Constant(np.eye(5))])
    bounds = program.refine()
    lower, upper = proved(program, bounds)
    assert lower <= 1 <= upper <= lower + 2e-4
    assert bounds.certificate().content["outer"]["memberships"][-1]["rays"]


def test_rotated_and_semidefinite_constraints_are_stated_without_roots():
    x, y, t = (picos.RealVariable(name) for name in "xyt")
    rows = [picos.rsoc() >> (t // 1000 // x), picos.block([[y, 0.1 * x], [0.1 * x, 1]]) >> 0]
    program = program_of("max", 0.3 - 1000 * t - y, rows, copositive=[picos.block([[x, -2], [-2, 1]])])
    assert_proves(program, 0.3 - 16 - 0.16)
    constraints = program.bound().certificate().content["problem"]["constraints"]
    matrix = next(each for each in constraints if each["cone"] == "semidefinite")
    assert [value for row in matrix["A"] for _, value in row] == [1, "1/10"]


@pytest.mark.parametrize("copositive", [True, False])
def test_rows_beside_a_zero_on_the_diagonal_keep_their_proof(copositive):
    x, y, z = (picos.RealVariable(name) for name in "xyz")
    M = picos.block(
        [[0, y - 1, 0, 0], [y - 1, x, 2 - 4 * copositive, 0], [0, 2 - 4 * copositive, 1, 0], [0, 0, 0, z - 2]]
    )
    matrices = {"copositive" if copositive else "completely_positive": [M]}
    assert_proves(program_of("min", x + y + z, [abs(x // y) <= 9], **matrices), 7)


@pytest.mark.parametrize("seed", [0, 2])
def test_equations_that_force_a_face_have_a_proof_on_both_sides(seed):
    program, Q, a = on_a_face(seed)
    least = math.inf
    for size in range(1, 6):
        for support in map(list, itertools.combinations(range(5), size)):
            rows = np.array([np.ones(5), a])[:, support]
            system = np.block([[Q[np.ix_(support, support)], rows.T], [rows, np.zeros((2, 2))]])
            x = np.linalg.lstsq(system, np.eye(size + 2)[size])[0][:size]
            if x.min() >= 0 and np.allclose(rows @ x, [1, 0]):
                least = min(least, x @ Q[np.ix_(support, support)] @ x)
    assert_proves(program, least, width=1e-4)


def test_a_free_multiplier_whose_optimum_is_not_attained_has_a_proof():
    # The dual of min 2xy - x^2 with x = y and x + y = 1.
    t, s = picos.RealVariable("t"), picos.RealVariable("s")
    S = np.array([[-1.0, 1], [1, 0]]) - t * picos.Constant(np.ones((2, 2))) + s * picos.Constant(2 * np.eye(2) - 1)
    assert_proves(program_of("max", t, [abs(t // 1) <= 5], copositive=[S]), 0.25, width=1e-4)


@pytest.mark.parametrize(
    ("domain", "least"),
    [
        (cc.Domain(lorentz=[np.diag([2.0, 1, 1])]), -4),
        (cc.Domain(G=[[1, 1, 0], [100, -100, 0], [0, 0, 1]], H=[[0, 1, -1]]), -1),
        (cc.Domain(G=[[0, 0, 1], [1, -1, 0], [1, 1, 0]], lorentz=[np.diag([2.0, 1, 1])]), -1),
    ],
)
def test_both_cones_over_a_domain_have_proofs(domain, least):
    Q = picos.Constant(np.diag([0.0, -1, 0]))
    t, X = picos.RealVariable("t"), picos.SymmetricVariable("X", 3)
    assert_proves(
        program_of("max", t, copositive=[Q - t * picos.Constant(np.diag([1.0, 0, 0]))], over=domain), least, 1e-4
    )
    assert_proves(program_of("min", Q | X, [X[0, 0] == 1], completely_positive=[X], over=domain), least, 1e-4)


@pytest.mark.parametrize("copositive", [True, False])
def test_an_infeasible_program_has_its_ray_as_a_certificate(copositive):
    x = picos.RealVariable("x", 2)
    M = picos.block([[x[0], 2 - 4 * copositive], [2 - 4 * copositive, x[1]]])
    program = program_of("min", x[0], [abs(x) <= 2], **{"copositive" if copositive else "completely_positive": [M]})
    certificate = program.bound().certificate()
    assert cc.verify(certificate, against=program).startswith("No point meets")
    assert "contradiction" in certificate.explain()


def test_a_program_with_no_objective_has_its_point_as_a_certificate():
    x = picos.RealVariable("x", 2)
    program = program_of("find", None, [abs(x) <= 4], copositive=[picos.block([[x[0], -2], [-2, x[1]]])])
    assert proved(program, program.bound()) == [0, 0]


def test_two_blocks_that_run_as_a_standard_form_keep_the_inner_side():
    t = picos.RealVariable("t")
    blocks = [t * picos.Constant(np.eye(n)) - np.ones((n, n)) for n in (3, 4)]
    program = program_of("min", t, copositive=blocks)
    assert proved(program, program.bound("K", r=1), "cop") == pytest.approx([4, 4], abs=1e-5)


def test_against_finds_a_changed_entry_and_accepts_the_program_built_again():
    M = np.array([[1.0, -3], [-3, 1]])
    certificate = nearest_to(M).bound().certificate()
    cc.verify(certificate, against=nearest_to(M))
    with pytest.raises(cc.CertificateError, match=r"another problem: problem.constraints\[0\].b"):
        cc.verify(certificate, against=nearest_to(M + 1e-12))


def test_the_reason_is_given_where_there_is_no_certificate():
    x, k = picos.RealVariable("x"), picos.IntegerVariable("k")
    M = picos.block([[x, -2], [-2, 1]])
    with pytest.raises(cc.CertificateError, match="integer variables"):
        program_of("min", k, [k >= x], copositive=[M]).bound().certificate()
    with pytest.raises(cc.CertificateError, match="PICOS has reformulated"):
        program_of("min", x**4, copositive=[M]).bound().certificate()
    with pytest.raises(cc.CertificateError, match="unbounded"):
        program_of("max", x, [abs(1 // x) <= 2 * x], copositive=[M]).bound().certificate()


def test_a_statement_names_the_third_partys_cone_that_it_rests_on(monkeypatch):
    class Borrowed(type(registry.cone("P+N"))):
        name = "borrowed"

    monkeypatch.setitem(registry.offers(), "borrowed", [registry.Offer(Borrowed, "a plugin")])
    for problem in (nearest_to(np.array([[1.0, -3], [-3, 1]])), cc.problems.stqp(HORN)):
        assert "assumes that the cone borrowed of the plugin" in cc.verify(problem.bound("borrowed").certificate())
        assert "assumes" not in cc.verify(problem.bound().certificate())
