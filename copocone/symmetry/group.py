"""The symmetry of a standard form: the permutations of X's rows that keep the cost and permute the constraints.

The average of a feasible X over such a group is feasible and has the same cost, so some optimal X is invariant. Colour
refinement rules symmetry out cheaply, a graph's automorphisms are the candidates, and each is compared exactly with the
data. So data that is symmetric only up to rounding has no symmetry.
"""

from __future__ import annotations

import math
import random
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from copocone.errors import InputError, SolverError
from copocone.exact.orbits import RANDOM_ELEMENTS, components, moving, random_elements
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.form import StandardForm
from copocone.symmetry.automorphisms import LayeredGraph
from copocone.symmetry.colouring import Terms, hashed, pieces, refined_colouring

#: True to find the symmetry, False to ignore it, or generators.
Wanted = bool | tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Generators of a group, k x n, and what each does to the constraints, k x m.

    For g = generators[t] and h = constraints[t], C[g[i], g[j]] = C[i, j] and A_h[c][g[i], g[j]] = A_c[i, j]. The
    constraints c and h[c] have the same sense and right-hand side.
    """

    generators: np.ndarray
    constraints: np.ndarray

    @cached_property
    def variable_orbits(self) -> np.ndarray:
        """The number of the orbit of each row of X."""
        return components(self.generators.shape[1], self.generators)

    @cached_property
    def constraint_orbits(self) -> np.ndarray:
        """The number of the orbit of each constraint."""
        return components(self.constraints.shape[1], self.constraints)

    def averaged(self, y: np.ndarray) -> np.ndarray:
        """Return the mean of the multipliers over each orbit. It has the same b'y, and an invariant slack matrix."""
        orbits = self.constraint_orbits
        return (np.bincount(orbits, y) / np.bincount(orbits))[orbits]


def checked_symmetry(symmetry: Any) -> Wanted:
    """Return the caller's `symmetry` as a bool or as permutations of one length, or raise `InputError`."""
    if isinstance(symmetry, bool | np.bool_):
        return bool(symmetry)
    if isinstance(symmetry, str | bytes | dict) or not np.iterable(symmetry):
        raise InputError(f"symmetry is {symmetry!r}, but must be True, False or a list of permutations")
    permutations = tuple(_permutation(given, f"symmetry[{k}]") for k, given in enumerate(symmetry))
    for k, permutation in enumerate(permutations):
        if len(permutation) != len(permutations[0]):
            found = f"symmetry[{k}] has length {len(permutation)}"
            raise InputError(f"{found}, but symmetry[0] has length {len(permutations[0])}")
    return permutations or False


def _permutation(given: Any, name: str) -> tuple[int, ...]:
    if isinstance(given, str | bytes | dict | set) or not np.iterable(given):
        raise InputError(f"{name} is {given!r}, but must be a permutation, as in symmetry=[[1, 2, 0]]")
    images = list(given)
    seen: set[int] = set()
    for i, image in enumerate(images):
        is_whole = isinstance(image, int | np.integer) and not isinstance(image, bool)
        if not is_whole or not 0 <= image < len(images):
            shown = image.item() if isinstance(image, np.generic) else image
            raise InputError(f"{name}[{i}] is {shown!r}, but must be an integer from 0 to {len(images) - 1}")
        if image in seen:
            raise InputError(f"{name} holds {image} twice, so it is not a permutation")
        seen.add(image)
    return tuple(map(int, images))


def symmetry_of(form: StandardForm, wanted: Wanted, clock: Clock, most_orbits: float = math.inf) -> Symmetry | None:
    """Return the form's symmetry, or None if there is none or none is wanted.

    The search gives up as soon as the rows of X are known to fall into more than `most_orbits` orbits. At the deadline
    it returns the subgroup that it has. A given permutation that is no symmetry raises `InputError`.
    """
    if isinstance(wanted, bool):
        generators = _found(form, clock, most_orbits) if wanted else []
    else:
        generators = _given(form, wanted)
    if not len(generators):
        return None
    # A row holds a permutation of X's rows and then one of the constraints, so that a product acts on both.
    both = np.array(generators)
    if len(both) > RANDOM_ELEMENTS:
        both = _few_generators(both)
    return Symmetry(both[:, : form.n].copy(), both[:, form.n :] - form.n)


def _few_generators(generators: np.ndarray) -> np.ndarray:
    """Return random elements that nearly always have the orbits of these many generators.

    Each starts as the product of a random half of them, which leaves any proper subgroup at least half of the time
    (Babai and others, 1995). Product replacement alone would miss some of the n - 1 swaps that generate S_n.
    """
    source = random.Random(0)
    products = np.tile(np.arange(generators.shape[1]), (RANDOM_ELEMENTS, 1))
    for generator in generators:
        chosen = np.flatnonzero([source.random() < 0.5 for _ in products])
        moved = np.flatnonzero(generator != np.arange(len(generator)))
        products[np.ix_(chosen, moved)] = products[np.ix_(chosen, generator[moved])]
    return moving(random_elements(products, source))


def _found(form: StandardForm, clock: Clock, most_orbits: float) -> list[np.ndarray]:
    """Return generators of the whole group, or of the subgroup that is known when time or memory runs out."""
    known: list[np.ndarray] = []
    with suppress(OutOfTime, SolverError):
        colouring = refined_colouring(form, clock, most_orbits)
        if colouring is None:
            return []
        graph = LayeredGraph(colouring, clock)
        check = ExactCheck(form, colouring.terms)
        while True:
            candidates = moving(graph.automorphisms())
            passed = 0
            breaks_cost = False
            for candidate in candidates:
                clock.check()
                if check.broken_entry(candidate) is not None:
                    breaks_cost = True
                elif ((images := check.constraint_images(candidate)) >= 0).all():
                    known.append(np.concatenate([candidate, form.n + images]))
                    passed += 1
            if passed == len(candidates):
                return known[-passed:] if passed else known
            remedies = (graph.widen, graph.add_constraints) if breaks_cost else (graph.add_constraints, graph.widen)
            if not any(remedy() for remedy in remedies):
                break
    return known


def _given(form: StandardForm, permutations: Any) -> list[np.ndarray]:
    """Return the caller's generators but for the identity, or raise `InputError` with what one of them breaks."""
    check = ExactCheck(form, Terms(form))
    generators = []
    for k, g in enumerate(np.array(permutations, dtype=int)):
        if len(g) != form.n:
            raise InputError(f"symmetry[{k}] has length {len(g)}, but X has order {form.n}")
        if (entry := check.broken_entry(g)) is not None:
            i, j = entry
            raise InputError(
                f"symmetry[{k}] is not a symmetry: it takes C[{i}, {j}] = {float(form.C[i, j])!r} "
                f"to C[{g[i]}, {g[j]}] = {float(form.C[g[i], g[j]])!r}"
            )
        images = check.constraint_images(g)
        if (images < 0).any():
            c = int(images.argmin())
            raise InputError(
                f"symmetry[{k}] is not a symmetry: it takes constraint {c}, <A[{c}], X> {form.senses[c]} "
                f"{float(form.b[c])!r}, to one that the program does not have, or has fewer times"
            )
        if (g != np.arange(form.n)).any():
            generators.append(np.concatenate([g, form.n + images]))
    return generators


class ExactCheck:
    """Compares a form with its image under a permutation. Hashes only suggest which constraints to compare."""

    def __init__(self, form: StandardForm, terms: Terms) -> None:
        self.form = form
        self.terms = terms
        self.labels = hashed(np.arange(form.n))
        self.fingerprints = terms.constraint_colours(self.labels)

    def broken_entry(self, g: np.ndarray) -> tuple[int, int] | None:
        """Return an (i, j) with C[g[i], g[j]] != C[i, j], or None. C is symmetric, so the rows that move are enough."""
        C = self.form.C
        moved = np.flatnonzero(g != np.arange(len(g)))
        for piece in pieces(len(moved), len(g)):
            rows = moved[piece]
            differs = C[g[rows]].take(g, axis=1) != C[rows]
            if differs.any():
                i, j = np.argwhere(differs)[0]
                return int(rows[i]), int(j)
        return None

    def constraint_images(self, g: np.ndarray) -> np.ndarray:
        """Return the constraint to which g takes each one, or -1 if there is none. No two have the same image."""
        form, terms = self.form, self.terms
        images = _matching(terms.constraint_colours(self.labels[g]), self.fingerprints)
        lengths = np.diff(form.A.indptr)
        is_equal = images >= 0
        for values in (form.b, form.signs, terms.constants, lengths):
            is_equal &= values[images] == values
        compared = is_equal[terms.owners]
        if compared.any():
            owners = terms.owners[compared]
            places = g[terms.i[compared]] * form.n + g[terms.j[compared]]
            is_equal[owners[form.A[images[owners], places] != terms.A.data[compared]]] = False
        return np.where(is_equal, images, -1)


def _matching(wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Return for each wanted value a place of its own among those offered, or -1. Repeats are paired in order."""
    wanted_order = np.argsort(wanted, kind="stable")
    offered_order = np.argsort(offered, kind="stable")
    values = wanted[wanted_order]
    repeats = np.arange(len(values)) - np.searchsorted(values, values)
    places = np.searchsorted(offered[offered_order], values) + repeats
    exists = places < np.searchsorted(offered[offered_order], values, side="right")
    matches = np.full(len(values), -1)
    matches[wanted_order[exists]] = offered_order[places[exists]]
    return matches
