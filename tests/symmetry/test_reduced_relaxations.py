"""Relaxations reduced by symmetry, against published values and against the same cones without it.

`python tests/symmetry/test_reduced_relaxations.py 0 200` runs the planted programs of those seeds.
"""

import itertools
import sys
from fractions import Fraction
from pathlib import Path

import networkx as nx
import numpy as np
import picos
import pytest

import copocone as cc

sys.path.insert(0, str(Path(__file__).parents[1]))
from symmetric_programs import code, crossing, paley, planted, shuffled

CONES = [("P+N", 0), ("K", 1), ("Q", 1), ("K", 2), ("Q", 2)]


@pytest.mark.parametrize(
    ("make", "cone", "r", "value"),
    [
        (lambda: crossing(5), "P+N", 0, 1.947214),
        (lambda: crossing(5), "K", 1, 1.95454),
        (lambda: crossing(6), "K", 1, 2.978217),
        (lambda: crossing(7), "P+N", 0, 4.359315),
        (lambda: code(8, 3), "P+N", 0, 1 / 25.6),
        (lambda: code(8, 3), "K", 1, 1 / 21.3507),
        (lambda: code(10, 4), "K", 1, 1 / 42.6667),
        (lambda: paley(101), "K", 1, 0.151256),
    ],
)
def test_the_famous_programs_have_their_known_bounds(make, cone, r, value):
    bounds = cc.problems.stqp(shuffled(make())).bound(cone, None, r)
    assert bounds.safe
    assert bounds.lower == pytest.approx(value, rel=1e-5)
    assert "1 orbit of variables" in str(bounds.inner)


def compare_planted(seed, cones=CONES):
    program = planted(seed, largest=8)
    model = program.model()
    for cone, r in cones:
        full = model.bound(cone, None, r, symmetry=False)
        reduced = model.bound(cone, None, r, symmetry=program.generators)
        assert full.inner.symmetry is None
        assert reduced.inner.symmetry or reduced.inner.engine == "convexity"
        assert reduced.safe
        assert reduced.lower == pytest.approx(full.lower, rel=1e-4, abs=1e-5), (cone, r)


@pytest.mark.parametrize("seed", range(20))
def test_planted_programs_have_one_value_with_and_without_symmetry(seed):
    compare_planted(seed, [CONES[0], CONES[1 + seed % 4]])


@pytest.mark.parametrize("solver", ["splitting", "clarabel", "scs", "cvxopt"])
@pytest.mark.parametrize("seed", [3, 9])
def test_every_engine_solves_a_reduced_relaxation(solver, seed):
    program = planted(seed)
    expected = program.model().bound("K", None, 1, symmetry=False).lower
    bounds = program.model().bound("K", None, 1, solver=solver, symmetry=program.generators)
    assert bounds.inner.symmetry
    assert bounds.lower == pytest.approx(expected, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_matrices_come_back_at_full_size_and_the_certificate_holds(seed):
    program = planted(seed)
    model = program.model()
    bounds = model.bound("K", r=1, symmetry=program.generators)
    assert bounds.status == "optimal"
    A, b = np.array(program.A), np.array(program.b)
    signs = np.array([{"==": 0, ">=": 1, "<=": -1}[sense] for sense in program.senses])
    for X in (bounds.X, bounds.relaxed):
        excess = np.tensordot(A, X) - b
        assert np.where(signs, signs * excess, -np.abs(excess)).min() > -1e-5
        assert np.vdot(program.C, X) == pytest.approx(bounds.lower, rel=1e-4, abs=1e-4)
    assert bounds.factor.min() >= 0
    assert np.allclose(bounds.factor @ bounds.factor.T, bounds.X)
    assert np.allclose(bounds.S, program.C - np.tensordot(bounds.y, A, 1))
    assert b @ bounds.y == pytest.approx(bounds.lower, rel=1e-6, abs=1e-6)
    assert cc.is_copositive(bounds.S + 1e-9)
    certificate = bounds.certificate()
    assert "Orbits of blocks" in certificate.explain()
    assert cc.verify(certificate, against=model)


def cycle_assignment():
    path = nx.to_numpy_array(nx.cycle_graph(6))
    return cc.problems.qap(path, nx.floyd_warshall_numpy(nx.complete_bipartite_graph(3, 3)))


def plain_assignment():
    stated = cycle_assignment()
    return cc.Model(stated.C, stated.A, stated.b, stated.senses)


@pytest.mark.parametrize("solver", ["clarabel", "splitting"])
@pytest.mark.parametrize(
    ("make", "r"),
    [
        (cycle_assignment, 0),
        (plain_assignment, 0),
        (lambda: cc.problems.max_cut(nx.dodecahedral_graph()), 0),
        (lambda: cc.problems.max_cut(nx.complete_graph(7)), 1),
    ],
)
def test_a_lift_is_reduced_on_its_face_and_proved(make, r, solver):
    model = make()
    side = "upper" if model.problem == "max-cut" else "lower"
    full = model.bound("K", None, r, symmetry=False)
    reduced = model.bound("K", None, r, solver=solver)
    assert reduced.inner.symmetry
    assert reduced.safe
    assert getattr(reduced, side) == pytest.approx(getattr(full, side), rel=1e-4)
    certificate = reduced.certificate()
    assert "Orbits of blocks" in certificate.explain()
    assert cc.verify(certificate, against=model)


def test_an_infeasible_symmetric_program_is_proved_so():
    n = 29
    model = cc.Model(paley(n), [np.ones((n, n)), paley(n)], [1, 0.1], ["==", "<="])
    bounds = model.bound()
    assert (bounds.status, bounds.safe) == ("infeasible", True)
    assert cc.verify(bounds.certificate(), against=model)


def test_the_outer_side_takes_whole_orbits():
    # Only a combination of many stable sets can have a constant diagonal.
    n = 29
    diagonals = [np.diag(row) for row in np.eye(n)]
    model = cc.Model(-np.ones((n, n)), [paley(n) - np.eye(n), *diagonals], [0, *[1] * n])
    bounds = model.bound("K", r=1)
    assert bounds.upper == pytest.approx(-4 * n)
    assert np.allclose(bounds.X.diagonal(), 1)


def test_a_program_that_is_a_standard_form_is_reduced():
    n = 61
    t = picos.RealVariable("t")
    problem = picos.Problem()
    problem.set_objective("min", t)
    program = cc.Program(problem)
    program.add_copositive(t * picos.Constant(paley(n)) - np.ones((n, n)))
    bounds = program.bound("K", r=1)
    assert bounds.inner.symmetry
    assert bounds.upper == pytest.approx(1 / cc.problems.stqp(paley(n)).bound("K", None, 1).lower, rel=1e-4)
    assert cc.verify(bounds.certificate(), against=program)


def test_refine_climbs_to_a_level_that_symmetry_makes_cheap():
    bounds = cc.problems.stqp(code(7, 3)).refine()
    assert bounds.status == "optimal"
    assert bounds.lower == pytest.approx(1 / 16, rel=1e-4)
    assert cc.problems.stqp(crossing(6)).refine(gap=8e-3).inner.label == "K_1"


class Pairs(cc.ConeApproximation):
    """Sums of PSD blocks on chosen pairs of variables, and a nonnegative matrix."""

    name = "pairs"
    side = "inner"
    has_levels = False

    def pairs(self, n):
        return list(itertools.combinations(range(n), 2))

    def representation(self, n):
        i, j = np.triu_indices(n)
        rows = np.zeros((len(i), n, n))
        rows[range(len(i)), i, j] = rows[range(len(i)), j, i] = 1
        gram = np.hstack([rows[:, pair][:, :, pair].reshape(len(i), 4) for pair in self.pairs(n)])
        return cc.Representation(rows.reshape(len(i), -1), gram, (2,) * len(self.pairs(n)))

    def size(self, n):
        return cc.Size(n * (n + 1) // 2, n * n + 4 * len(self.pairs(n)), {2: len(self.pairs(n))})

    def block_monomials(self, n):
        return [((), [(i,), (j,)]) for i, j in self.pairs(n)]


class Neighbours(Pairs):
    def pairs(self, n):
        return [(i, i + 1) for i in range(n - 1)]


@pytest.mark.parametrize(("cone", "is_reduced"), [(Pairs(), True), (Neighbours(), False)])
def test_a_third_partys_cone_is_reduced_if_the_group_permutes_its_blocks(cone, is_reduced):
    model = cc.problems.stqp(3 * np.eye(13) - paley(13))
    bounds = model.bound(cone, None, symmetry=[np.roll(range(13), 1)])
    assert bool(bounds.inner.symmetry) == is_reduced
    assert bounds.lower == pytest.approx(model.bound(cone, None, symmetry=False).lower, abs=1e-5)


def test_the_limit_on_size_applies_to_the_reduced_relaxation(monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_MEMORY", "2e7")
    model = cc.problems.stqp(paley(101))
    assert model.bound("K", None, 1).lower == pytest.approx(0.151256, rel=1e-5)
    with pytest.raises(cc.TooLargeError, match="K_1 at n = 101"):
        model.bound("K", None, 1, symmetry=False)
    with pytest.raises(cc.TooLargeError, match="reduced by its symmetry"):
        model.bound("K", None, 1, symmetry=[-np.arange(101) % 101])


def test_a_search_for_the_group_that_is_cut_short_is_no_refusal():
    bounds = cc.problems.stqp(paley(401)).bound("K", r=1, time_limit=1e-6)
    assert bounds.status == "time_limit"
    assert bounds.lower <= bounds.upper


def test_a_high_level_in_few_variables_is_not_reduced():
    model = cc.problems.stqp(np.eye(4) + nx.to_numpy_array(nx.cycle_graph(4)))
    bounds = model.bound("Q", None, 6)
    assert bounds.inner.symmetry is None
    assert bounds.lower == pytest.approx(1 / 2, abs=1e-4)


def test_a_certificate_on_a_face_of_rounded_data_keeps_the_bound():
    ring = np.eye(7) + nx.to_numpy_array(nx.cycle_graph(7))
    square = np.outer([0.1, 0.3, -0.7], [0.1, 0.3, -0.7])
    A = [*(np.kron(square, np.diag(row)) for row in np.eye(7)), np.ones((21, 21))]
    model = cc.Model(np.kron(np.ones((3, 3)), ring) + np.eye(21), A, [0] * 7 + [1])
    bounds = model.bound("K", None, 1)
    assert bounds.inner.symmetry
    certificate = bounds.certificate()
    assert cc.verify(certificate, against=model)
    assert float(Fraction(certificate.content["claim"]["lower"])) == pytest.approx(bounds.lower, rel=1e-4)


def test_the_many_swaps_that_generate_all_permutations_leave_one_orbit():
    n = 1000
    swaps = np.tile(np.arange(n), (n - 1, 1))
    for k, swap in enumerate(swaps):
        swap[[k, k + 1]] = k + 1, k
    bounds = cc.Model(np.eye(n), [np.ones((n, n))], [1]).bound("P+N", None, symmetry=swaps, solver="clarabel")
    assert bounds.inner.symmetry.startswith("1 orbit of variables, 2 rows")
    assert bounds.lower == pytest.approx(1 / n, rel=1e-4)


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:]))
    for seed in seeds:
        compare_planted(seed)
    print(f"{len(seeds)} programs have the same {len(CONES)} bounds with and without symmetry")
