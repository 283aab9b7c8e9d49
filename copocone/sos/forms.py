"""A form as a sum of squares."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

from copocone import limits
from copocone.errors import InputError
from copocone.exact.rational import approximately, binary
from copocone.runtime import arguments
from copocone.runtime.clock import Clock
from copocone.sos import lmi
from copocone.sos.boundary import exact_gram
from copocone.sos.monomials import GramSpace, check_products_fit, sign_classes
from copocone.standard.form import EPS

Form = dict[tuple[int, ...], float]

# Squares that miss the form by more than this, relative to its size, are not worth returning.
LARGEST_ERROR = 1e-6
# Past this degree, monomials differ too much in size for floats to compare them.
LARGEST_DEGREE = 200


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The result of `decompose`. Its truth value is `proved`.

    Attributes
    ----------
    proved : bool
        Whether the form F is exactly a sum of squares. Without it, `squares` show only that F >= -error on the unit
        sphere.
    squares : tuple of dict
        The forms to be squared, with float coefficients. It is empty if none were found.
    error : float
        The most by which the sum of their squares misses F on the unit sphere.
    """

    proved: bool
    squares: tuple[Form, ...] = ()
    error: float = math.inf

    def __bool__(self) -> bool:
        return self.proved

    def __repr__(self) -> str:
        squares = f"{len(self.squares)} square{'' if len(self.squares) == 1 else 's'}"
        if self.proved:
            return f"<Decomposition: a sum of {squares}>"
        if self.squares:
            return f"<Decomposition: no proof found, but within {self.error:.2g} of {squares}>"
        return "<Decomposition: no proof found>"


def decompose(form: Mapping[tuple[int, ...], Any], *, time_limit: float | None = None) -> Decomposition:
    """Return a decomposition of a form as a sum of squares of forms, if one is found.

    Parameters
    ----------
    form : dict
        The coefficient of each tuple of exponents. All terms have one even degree, at most 200. A float stands for its
        exact binary value: pass a Fraction for 1/3.
    time_limit : float, optional
        Seconds, after which the result has no proof.

    Returns
    -------
    Decomposition
        The squares, and whether they prove the form to be a sum of squares.

    Raises
    ------
    InputError
        If `form` is not such a dictionary.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc
    >>> cc.sos.decompose({(2, 0): 1, (1, 1): 1, (0, 2): 1}).proved  # x^2 + xy + y^2
    True
    """
    clock = Clock.after(time_limit)
    terms = _checked_terms(form)
    if not terms:
        return Decomposition(True, (), 0.0)
    support = np.array(list(terms), dtype=np.int32)
    if not len(basis := _basis(support)):
        return Decomposition(False)
    classes = sign_classes(basis, support)
    entries = sum(len(group) ** 2 for group in classes)
    n = support.shape[1]
    degree = int(support[0].sum())
    moments = min(math.comb(n + degree - 1, degree), (entries + len(basis)) // 2)
    lmi.check_fits(f"the search for squares among {len(basis)} monomials", moments, entries)
    space = GramSpace(basis, classes, np.ones(len(basis)))
    scale = lmi.scale_of(approximately(np.array(list(terms.values()), dtype=object)))
    exact = np.array([terms.pop(tuple(z), fmpq(0)) / binary(scale) for z in space.monomials.tolist()], dtype=object)
    if terms:
        return Decomposition(False)
    target = approximately(exact) / space.norms
    blocks = [lmi.Affine(space.moments[places]) for places in space.blocks]
    best = Decomposition(False)
    size = lmi.scale_of(target)
    # The moments of trace 1 that make the form least; their multiplier is the Gram matrix
    # whose least eigenvalue is largest.
    trace = space.moments.T @ space.identity
    for y, duals, _ in lmi.minimise(target[space.live] / size, blocks, clock, unit=trace):
        G = space.nearest(size * space.assemble(duals) + (target[space.live] @ y) * np.eye(space.order), target)
        least = lmi.least_eigenvalue(G, float(np.linalg.norm(G)), 3 * space.order + 10)
        if least > 0:
            return _squares(space, G, target, scale, proved=True)
        if least > -LARGEST_ERROR * size:
            if (singular := exact_gram(space, G, exact, clock)) is not None:
                return _squares(space, singular, target, scale, proved=True)
            best = min(best, _squares(space, G, target, scale, proved=False), key=lambda result: result.error)
    return best


def _checked_terms(form: Any) -> dict[tuple[int, ...], fmpq]:
    if not isinstance(form, Mapping):
        raise InputError(f"form is of type {type(form).__name__}, but must be a dict such as {{(2, 0): 1, (1, 1): -3}}")
    terms = {}
    first = next(iter(form), ())
    for key, value in form.items():
        if not isinstance(key, tuple) or not key or len(key) != len(first):
            raise InputError(
                f"form has the key {key!r}, but its keys must be tuples with an exponent for each variable"
            )
        exponents = tuple(arguments.whole_number(power, f"an exponent in form's key {key!r}") for power in key)
        number = arguments.vector(value, f"form[{key!r}]", 1, "a coefficient is a single number")[0]
        exact = isinstance(value, numbers.Rational)
        if coefficient := fmpq(int(value.numerator), int(value.denominator)) if exact else binary(number):
            terms[exponents] = coefficient
    degrees = sorted({sum(exponents) for exponents in terms})
    if len(degrees) > 1:
        raise InputError(f"form has terms of degree {degrees[0]} and {degrees[-1]}: add a variable to make them equal")
    if degrees and degrees[0] % 2:
        raise InputError(f"form has degree {degrees[0]}, but a sum of squares has an even degree")
    if degrees and degrees[0] > LARGEST_DEGREE:
        raise InputError(f"form has degree {limits.count(degrees[0])}, but the degree must be at most {LARGEST_DEGREE}")
    return terms


def _basis(support: np.ndarray) -> np.ndarray:
    """The monomials that can occur in the squares."""
    n = support.shape[1]
    half = int(support[0].sum()) // 2
    least = -(-support.min(axis=0) // 2)
    most = support.max(axis=0) // 2
    open_places = np.flatnonzero(most > least).tolist()
    rest = half - int(least.sum())
    if rest < 0:
        return support[:0]
    count = math.comb(max(len(open_places) + rest - 1, 0), rest)
    check_products_fit(f"a form of degree {2 * half} in {n} variables", count, n)
    choices = itertools.combinations_with_replacement(open_places, rest)
    basis = np.array([least + np.bincount(choice, minlength=n) if choice else least for choice in choices], np.int32)
    basis = basis.reshape(-1, n)
    basis = basis[(basis <= most).all(axis=1)]
    # A monomial whose square is neither a term nor a product of two others has a zero on the Gram diagonal.
    terms = {row.tobytes() for row in support}
    while True:
        present = {row.tobytes() for row in basis}
        kept = [(2 * u).tobytes() in terms or sum(row.tobytes() in present for row in 2 * u - basis) > 1 for u in basis]
        if all(kept):
            return basis
        basis = basis[kept]


def _squares(space: GramSpace, G: np.ndarray, target: np.ndarray, scale: float, *, proved: bool) -> Decomposition:
    factors = []
    for group in space.classes:
        values, vectors = np.linalg.eigh(G[np.ix_(group, group)])
        for k in np.flatnonzero(values > 8 * len(group) * EPS * np.abs(G).max())[::-1]:
            factors.append(np.zeros(space.order))
            factors[-1][group] = math.sqrt(values[k]) * vectors[:, k]
    L = np.array(factors).reshape(-1, space.order)
    # On the unit sphere |z| <= 1, so the norm of a Gram matrix bounds its form.
    missed = np.linalg.norm(target - space.fold @ (L.T @ L).ravel())
    rounding = 16 * EPS * (space.order + 4) * (np.sum(L**2) + np.linalg.norm(target))
    monomials = list(map(tuple, space.basis.tolist()))
    rows = (L * math.sqrt(scale)).tolist()
    squares = tuple({z: value for z, value in zip(monomials, row, strict=True) if value} for row in rows)
    return Decomposition(proved, squares, float((missed + rounding) * scale))
