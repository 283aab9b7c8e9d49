"""The orbits of a cone's blocks, and of its monomials, under a group of permutations of the variables.

A cone that states `block_monomials` holds the S for which (sum x)^r x'Sx - sum of m v'Pv has no negative coefficient.
If S is invariant, the mean of that identity over the group is one too. So one block stands for its whole orbit, and
the coefficients need be nonnegative only in their sum over each orbit of monomials (Gatermann and Parrilo, 2004).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from copocone import limits
from copocone.contract.approximation import ConeApproximation
from copocone.errors import TooLargeError
from copocone.exact.orbits import TupleOrbits, components
from copocone.runtime.clock import Clock
from copocone.symmetry.colouring import hashed
from copocone.symmetry.group import Symmetry

# Bytes for each block that a cone lists, and for each entry of a block whose orbits are labelled.
LISTED_BLOCK_BYTES = 4000
ENTRY_BYTES = 60
# Bytes for each orbit of tuples: its tables, and its share of the blocks and of an engine's iterates.
ORBIT_BYTES = 600


@dataclass(frozen=True, eq=False)
class BlockOrbit:
    """The first block of an orbit of `size` blocks: its monomial m, and its vector v with a monomial in each row.

    It `is_closed` if every permutation that fixes m also permutes v.
    """

    monomial: np.ndarray
    basis: np.ndarray
    size: int
    is_closed: bool


@dataclass(frozen=True, eq=False)
class ConeOrbits:
    """A cone under a symmetry. Its rows are the classes of `tuples`."""

    symmetry: Symmetry
    tuples: TupleOrbits
    blocks: list[BlockOrbit]

    @property
    def share(self) -> float:
        """About the share of the cone's rows and Gram entries that is left."""
        return len(self.tuples.sizes) / self.tuples.n**self.tuples.degree


def is_reducible(cone: ConeApproximation, n: int) -> bool:
    """Return whether this is an inner cone whose blocks can be listed by their monomials, within the limits."""
    size = cone.size(n)
    if cone.side != "inner" or size is None or not size.blocks:
        return False
    # A subclass that changes the representation has not said what its own blocks are.
    owner = next(c for c in type(cone).__mro__ if vars(c).keys() & {"representation", "block_monomials"})
    needed = LISTED_BLOCK_BYTES * sum(size.blocks.values()) + ENTRY_BYTES * max(size.blocks) ** 2
    return "block_monomials" in vars(owner) and needed <= limits.MEMORY.value


def cone_orbits(
    cone: ConeApproximation, symmetry: Symmetry, clock: Clock, most_tuples: float = math.inf
) -> ConeOrbits | None:
    """Return the orbits, or None if the group does not permute the cone's blocks.

    Raises `TooLargeError` if they do not fit in memory, or if there are more than `most_tuples` orbits of tuples.
    """
    n = symmetry.generators.shape[1]
    what = f"reduced by its symmetry, {cone} at n = {n} still needs about"

    def charge(entries: int) -> None:
        clock.check()
        limits.MEMORY.check(4 * entries, what)

    def foresee(orbits: int) -> None:
        limits.MEMORY.check(ORBIT_BYTES * orbits, what)
        if orbits > most_tuples:
            raise TooLargeError(f"{cone} at n = {n} has at least {limits.count(orbits)} orbits of tuples")

    tuples = TupleOrbits(symmetry.generators, cone.r + 2, charge, foresee)
    listed = cone.block_monomials(n)
    clock.check()
    blocks = _block_orbits(listed, symmetry.generators, cone.r + 2) if listed else None
    if blocks is None:
        return None
    limits.MEMORY.check(ENTRY_BYTES * sum(len(block.basis) ** 2 for block in blocks), what)
    return ConeOrbits(symmetry, tuples, blocks)


def _block_orbits(listed: list[Any], generators: np.ndarray, degree: int) -> list[BlockOrbit] | None:
    """Return the first block of each orbit, or None if the image of some block is not listed.

    Blocks are matched by their hashes. Any m v'Pv is nonnegative on the orthant, so a collision makes no bound wrong.
    """
    # Most blocks share one list of monomials, which is read only once.
    bases = {id(basis): basis for _, basis in listed}
    numbers = {key: number for number, key in enumerate(bases)}
    basis_of = np.array([numbers[id(basis)] for _, basis in listed])
    degrees = [{len(monomial) for monomial in basis} for basis in bases.values()]
    pairs = {(len(monomial), number) for (monomial, _), number in zip(listed, basis_of.tolist(), strict=True)}
    if any({length + 2 * own for own in degrees[number]} != {degree} for length, number in pairs):
        return None
    n = generators.shape[1]
    multipliers = _padded([monomial for monomial, _ in listed], degree, n)
    members = _padded([monomial for basis in bases.values() for monomial in basis], degree, n)
    starts = np.cumsum([0, *map(len, bases.values())])[:-1]

    def hashes(permutation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the hash of each block's monomial, and that of the whole block, after the permutation."""
        variables = hashed(np.append(permutation, n))
        of_monomial = hashed(variables[multipliers].sum(axis=1))
        of_basis = np.add.reduceat(hashed(variables[members].sum(axis=1)), starts)
        return of_monomial, hashed(of_monomial + hashed(of_basis)[basis_of])

    of_monomial, of_block = hashes(np.arange(n))
    known, firsts = np.unique(of_block, return_index=True)
    images = [hashes(generator)[1][firsts] for generator in generators]
    if not np.isin(images, known).all():
        return None
    orbits = components(len(known), np.searchsorted(known, images))
    sizes = np.bincount(orbits)
    monomials = np.bincount(np.unique([orbits.astype(np.uint64), of_monomial[firsts]], axis=1)[0].astype(np.intp))
    leaders = np.full(len(sizes), len(listed))
    np.minimum.at(leaders, orbits, firsts)
    arrays = {key: np.array(bases[key], dtype=np.intp) for key in {id(listed[leader][1]) for leader in leaders}}
    blocks = []
    for orbit in np.argsort(leaders):
        monomial, basis = listed[leaders[orbit]]
        is_closed = bool(monomials[orbit] == sizes[orbit])
        blocks.append(BlockOrbit(np.array(monomial, dtype=np.intp), arrays[id(basis)], int(sizes[orbit]), is_closed))
    return blocks


def _padded(monomials: list[tuple[int, ...]], width: int, filler: int) -> np.ndarray:
    return np.array([(*monomial, *[filler] * (width - len(monomial))) for monomial in monomials])
