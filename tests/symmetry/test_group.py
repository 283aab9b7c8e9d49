"""Finding the group of a program, and the orbits of its monomials."""

import itertools

import networkx as nx
import numpy as np
import pytest
from symmetric_programs import code, elements, paley, planted, shuffled

import copocone as cc
from copocone.exact.orbits import TupleOrbits, entry_orbits
from copocone.runtime.clock import Clock
from copocone.standard.form import over_simplex
from copocone.symmetry.group import symmetry_of
from copocone.symmetry.modules import Algebra, modules_of


@pytest.mark.parametrize(
    ("Q", "order"), [(paley(13), 78), (code(4, 2), 384), (nx.to_numpy_array(nx.petersen_graph()), 120)]
)
def test_the_whole_group_of_a_shuffled_matrix_is_found(Q, order):
    assert len(elements(symmetry_of(over_simplex(shuffled(Q)), True, Clock()).generators)) == order


@pytest.mark.parametrize("seed", range(30))
def test_the_found_group_holds_the_planted_one(seed):
    program = planted(seed)
    found = symmetry_of(program.model()._form, True, Clock())
    assert {*map(tuple, program.generators)} <= {*map(tuple, elements(found.generators))}


def test_data_that_is_symmetric_only_up_to_rounding_has_no_symmetry():
    Q = paley(13) + np.diag(np.arange(13) * 2.0**-52)
    assert symmetry_of(over_simplex(Q), True, Clock()) is None


def test_a_search_with_no_time_gives_no_group():
    assert symmetry_of(over_simplex(paley(29)), True, Clock.after(0)) is None


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_orbits_of_monomials_are_those_of_enumeration(seed, degree):
    generators = planted(seed).generators
    group = elements(generators)
    tuples = np.array(list(itertools.product(range(generators.shape[1]), repeat=degree)))
    least = (np.sort(group[:, tuples], axis=2) @ 10 ** np.arange(degree)).min(axis=0)
    orbits = TupleOrbits(generators, degree)
    classes = orbits.class_of(list(tuples.T))
    assert len(set(zip(least, classes, strict=True))) == len(set(least)) == orbits.class_count
    assert list(orbits.sizes) == list(np.bincount(orbits.orbit_of(list(tuples.T))))


@pytest.mark.parametrize("seed", range(10))
def test_orbits_of_entries_are_those_of_enumeration(seed):
    generators = planted(seed).generators
    n = generators.shape[1]
    places = np.arange(n * n).reshape(n, n)
    least = np.min([np.minimum(places, places.T)[np.ix_(g, g)] for g in elements(generators)], axis=0).ravel()
    labels = entry_orbits(generators).ravel()
    assert len(set(zip(least, labels, strict=True))) == len(set(least)) == len(set(labels))


QUATERNIONS = np.array([[1, 2, 3, 0, 5, 6, 7, 4], [4, 7, 6, 5, 2, 1, 0, 3]])


@pytest.mark.parametrize(
    ("generators", "orders"),
    [
        (np.array([[1, 2, 0], [1, 0, 2]]), [2, 2]),
        (np.array([[1, 2, 3, 4, 0]]), [2, 4, 4]),
        (QUATERNIONS, [2, 2, 2, 2, 8]),
    ],
    ids=["real", "complex", "quaternion"],
)
def test_the_blocks_of_two_copies_of_an_action_have_the_eigenvalues_of_the_matrix(generators, orders):
    generators = np.hstack([generators, generators + generators.shape[1]])
    points = np.arange(generators.shape[1])
    algebra = Algebra.of(TupleOrbits(generators, 2).orbit_of([points[:, None], points]))
    modules = modules_of(algebra, Clock())
    assert sorted(module.order for module in modules) == orders
    Y = algebra.unpack(np.random.default_rng(1).standard_normal(len(algebra.sizes)))
    blocks = [module.restricted(Y @ module.lifted(np.eye(module.order))) for module in modules]
    values = [np.repeat(np.linalg.eigvalsh(block), m.copies) for block, m in zip(blocks, modules, strict=True)]
    assert np.sort(np.concatenate(values)) == pytest.approx(np.linalg.eigvalsh(Y))


@pytest.mark.parametrize(
    ("symmetry", "message"),
    [
        ([[1, 0, 2]], r"takes C\[0, 0\] = 1.0 to C\[1, 1\] = 2.0"),
        ([[0, 2, 1]], "takes constraint 1"),
        ([[0, 1]], "has length 2, but X has order 3"),
        ([[0, 0, 1]], "holds 0 twice"),
        ([[0, 1, 3]], "from 0 to 2"),
        ([0, 1, 2], "must be a permutation"),
        ("yes", "must be True, False or a list"),
    ],
)
def test_a_permutation_that_is_no_symmetry_is_named_with_what_it_breaks(symmetry, message):
    model = cc.Model(np.diag([1, 2, 2]), [np.ones((3, 3)), np.diag([0, 1, 0])], [1, 0.1])
    with pytest.raises(cc.InputError, match=message):
        model.bound(symmetry=symmetry)
