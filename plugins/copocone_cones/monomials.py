"""Monomials, and the integer matrices that the hierarchies build from them.

A monomial of degree d is the sorted list of its d variables: x0^2 x3 is [0, 0, 3]. Monomials of one degree
are numbered in colexicographic order, which has a closed form, so no table of them is ever searched.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import sparse

import copocone as cc

# Past this, a float no longer holds every integer, and the rows would not be the cone's.
LARGEST_EXACT_INTEGER = 2**53


def count(n: int, degree: int) -> int:
    """How many monomials of this degree there are in n variables."""
    return math.comb(n + degree - 1, degree) if degree >= 0 else 0


def monomials(n: int, degree: int) -> np.ndarray:
    """Every monomial of this degree, one per row, in order."""
    result = np.zeros((1, 0), dtype=np.int32)
    for d in range(degree):
        # Those of degree d whose variables are at most i are the first count(i + 1, d).
        lengths = [count(i + 1, d) for i in range(n)]
        heads = np.concatenate([np.arange(length) for length in lengths])
        result = np.column_stack([result[heads], np.repeat(np.arange(n, dtype=np.int32), lengths)])
    return result


def rank(n: int, factors: np.ndarray) -> np.ndarray:
    """The number of each monomial, given as its variables, in any order, along the last axis."""
    ordered = np.sort(factors, axis=-1)
    result = np.zeros(ordered.shape[:-1], dtype=np.int64)
    for place in range(ordered.shape[-1]):
        result += np.array([count(i, place + 1) for i in range(n)])[ordered[..., place]]
    return result


def exponents(n: int, factors: np.ndarray) -> sparse.csr_array:
    """The exponent vector z of each monomial."""
    number, degree = factors.shape
    pointers = np.arange(number + 1) * degree
    Z = sparse.csr_array((np.ones(factors.size), factors.flatten(), pointers), shape=(number, n))
    Z.sum_duplicates()
    return Z


def outer_products(Z: sparse.csr_array, *, less_diagonal: bool = False) -> sparse.csr_array:
    """For each row z of Z, the row zz', or zz' - Diag(z), flattened."""
    number, n = Z.shape
    lengths = np.diff(Z.indptr).astype(np.int64)
    pointers = np.concatenate([[0], np.cumsum(lengths**2)])
    owner = np.repeat(np.arange(number), lengths**2)
    left, right = np.divmod(np.arange(pointers[-1]) - pointers[owner], lengths[owner])
    left, right = left + Z.indptr[owner], right + Z.indptr[owner]
    values = Z.data[left] * (Z.data[right] - (left == right) * less_diagonal)
    columns = Z.indices[left].astype(np.int64) * n + Z.indices[right]
    rows = sparse.csr_array((values, columns, pointers), shape=(number, n * n))
    rows.eliminate_zeros()
    return rows


def gram_form(n: int, r: int, families: Sequence[tuple[np.ndarray, int]]) -> cc.Representation:
    """The S for which (sum x)^r x'Sx - sum of x^b v'P_b v has no negative coefficient, each P_b PSD.

    A family is a list of monomials x^b, with the degree of the monomials that make up its vector v.
    """
    number = count(n, r + 2)
    shifts = monomials(n, r)
    weights = [_multinomial(shift) for shift in shifts.tolist()]
    if max(weights) > LARGEST_EXACT_INTEGER:
        raise cc.TooLargeError(f"at level {r} the coefficients pass 2^53 and are no longer exact: lower r")
    targets = _products(n, shifts, 1)
    entries = np.tile(np.arange(n * n), len(shifts))
    values = np.repeat(np.array(weights, dtype=float), n * n)
    rows = sparse.csr_array((values, (targets, entries)), shape=(number, n * n))

    fed = np.concatenate([_products(n, factors, degree) for factors, degree in families])
    gram = sparse.csc_array((np.ones(fed.size), fed, np.arange(fed.size + 1)), shape=(number, fed.size))
    sizes = tuple(count(n, degree) for factors, degree in families for _ in range(len(factors)))
    return cc.Representation(rows, gram, sizes)


def gram_form_size(n: int, r: int, families: Sequence[tuple[int, int]]) -> cc.Size:
    """The size of `gram_form`, with each family given as its number of monomials and its degree."""
    blocks: Counter[int] = Counter()
    for number, degree in families:
        blocks[count(n, degree)] += number
    entries = sum(number * order**2 for order, number in blocks.items())
    return cc.Size(count(n, r + 2), n * n * count(n, r) + entries, dict(+blocks))


def gram_form_monomials(
    n: int, families: Sequence[tuple[np.ndarray, int]]
) -> list[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
    """What each block of `gram_form` stands for."""
    bases = {degree: [tuple(factors) for factors in monomials(n, degree).tolist()] for _, degree in families}
    return [(tuple(shift), bases[degree]) for shifts, degree in families for shift in shifts.tolist()]


def _products(n: int, shifts: np.ndarray, degree: int) -> np.ndarray:
    """The number of x^b u v, for each x^b in `shifts` and all monomials u, v of this degree."""
    basis = monomials(n, degree)
    parts = (shifts[:, None, None, :], basis[None, :, None, :], basis[None, None, :, :])
    shape = (len(shifts), len(basis), len(basis))
    factors = np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)
    return rank(n, factors).ravel()


def _multinomial(factors: list[int]) -> int:
    return math.factorial(len(factors)) // math.prod(map(math.factorial, Counter(factors).values()))
