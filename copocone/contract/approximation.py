"""The contract between a cone and everything that uses it."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from copocone import limits
from copocone.errors import InputError


@dataclass(frozen=True)
class Size:
    """How large a `Representation` is.

    Attributes
    ----------
    rows : int
        The number of its rows.
    nonzeros : int
        The number of nonzeros in its `rows` and `gram` together.
    blocks : mapping of int to int
        For each order, the number of PSD blocks of that order.
    """

    rows: int
    nonzeros: int
    blocks: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Representation:
    """A cone as data: linear inequalities in S and in positive semidefinite blocks P_j.

    The cone holds the S with `rows @ S.ravel() - gram @ concat(P_1.ravel(), ..., P_k.ravel()) >= 0` for some PSD
    matrices P_j. Its dual holds `sym(reshape(rows.T @ w))` for each w >= 0 that makes every block of
    `sym(reshape(gram.T @ w))` PSD.

    Parameters
    ----------
    rows : (m, n * n) array_like
        The coefficients of S, dense or sparse. They are kept as CSR.
    gram : array_like, optional
        The coefficients of the blocks, likewise: m rows, and a column for each entry of each block. A polyhedral cone
        has none.
    block_sizes : tuple of int
        The order of each block.

    Raises
    ------
    InputError
        If an entry is not finite, or the shape of `gram` does not match `rows` and `block_sizes`.

    Examples
    --------
    >>> import numpy as np
    >>> import copocone as cc
    >>> nonnegative = cc.Representation(np.eye(4))
    >>> nonnegative.size
    Size(rows=4, nonzeros=4, blocks={})
    """

    rows: Any
    gram: Any = None
    block_sizes: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        rows = _coefficients(self.rows, "rows")
        sizes = tuple(int(size) for size in self.block_sizes)
        gram = None if self.gram is None else _coefficients(self.gram, "gram")
        if any(size < 1 for size in sizes):
            raise InputError(f"block_sizes must be positive, but holds {min(sizes)}")
        expected = (rows.shape[0], sum(size * size for size in sizes))
        found = (rows.shape[0], 0) if gram is None else gram.shape
        if found != expected:
            raise InputError(
                f"gram is {found[0]} x {found[1]}, but rows and block_sizes need {expected[0]} x {expected[1]}"
            )
        object.__setattr__(self, "rows", rows)
        object.__setattr__(self, "gram", gram if sizes else None)
        object.__setattr__(self, "block_sizes", sizes)

    @property
    def size(self) -> Size:
        """The numbers of its rows, nonzeros and blocks."""
        nonzeros = self.rows.nnz + (0 if self.gram is None else self.gram.nnz)
        return Size(self.rows.shape[0], nonzeros, dict(Counter(self.block_sizes)))

    def __repr__(self) -> str:
        return f"<Representation: {self.rows.shape[0]} rows, {len(self.block_sizes)} blocks>"


def _coefficients(matrix: Any, name: str) -> sparse.csr_array:
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    if result.ndim != 2 or not np.isfinite(result.data).all():
        raise InputError(f"{name} must be a matrix of finite numbers")
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


@dataclass(frozen=True, eq=False)
class Search:
    """What an engine hands to `ConeApproximation.separate`.

    Attributes
    ----------
    limit : int
        The most rows to return.
    threads : int
        The number of cores to use.
    rng : numpy.random.Generator
        The only source of randomness to use.
    starts : ndarray or None
        Promising nonnegative points, one in each row.
    check : callable
        A long search calls this a few times a second, from the calling thread, and does not catch what it raises.
    """

    limit: int = 100
    threads: int = 1
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    starts: np.ndarray | None = None
    check: Callable[[], None] = lambda: None


class ConeApproximation(ABC):
    """A tractable cone inside or around the copositive cone: the base class of [a plugin's cone](plugins.md).

    A subclass sets `name` and `side`, and defines `representation`. The rest is optional.

    Parameters
    ----------
    r : int
        The level in the hierarchy, from 0.

    Attributes
    ----------
    name : str
        The name by which users ask for the cone.
    side : {"inner", "outer"}
        Whether it lies inside the copositive cone, or around it.
    has_levels : bool
        False for a single cone, which ignores the level. By default True.
    adaptive : bool
        True for an outer cone whose separation may return rows beyond its representation. By default False.
    scale_free : bool
        True if the cone may be used on DSD in place of S, for a positive diagonal D, with the same meaning. By default
        False.
    r : int
        The level, or 0 if the cone has no levels.

    Examples
    --------
    >>> import numpy as np
    >>> import copocone as cc
    >>> class Nonnegative(cc.ConeApproximation):
    ...     name = "N"
    ...     side = "inner"
    ...     has_levels = False
    ...
    ...     def representation(self, n):
    ...         return cc.Representation(np.eye(n * n))
    >>> round(cc.problems.stqp([[2, 1], [1, 2]]).bound(inner=Nonnegative()).lower, 3)
    1.0
    """

    name: ClassVar[str]
    side: ClassVar[str]
    has_levels: ClassVar[bool] = True
    adaptive: ClassVar[bool] = False
    scale_free: ClassVar[bool] = False

    r: int = 0

    def __init__(self, r: int = 0) -> None:
        level = checked_level(r)
        self.r = level if self.has_levels else 0

    @abstractmethod
    def representation(self, n: int) -> Representation:
        """Return the cone of n x n matrices, as data.

        Parameters
        ----------
        n : int
            The order of the matrices.
        """

    def size(self, n: int) -> Size | None:
        """Return the size of `representation(n)` without building it, or None if that is unknown.

        Parameters
        ----------
        n : int
            The order of the matrices.
        """
        return None

    def initial_rows(self, n: int) -> Any:
        """Return a few rows of a polyhedral cone to start row generation from, or None if there is no `separate`.

        Parameters
        ----------
        n : int
            The order of the matrices.
        """
        return None

    def separate(self, S: np.ndarray, search: Search) -> Any:
        """Return rows with `row @ S.ravel() < 0` as a sparse matrix, preferably the most violated ones.

        An inner cone must be exact: it returns no row only when S violates none by more than rounding, that is by
        `1e-13 * abs(S).max() * abs(row).sum()`.

        Parameters
        ----------
        S : (n, n) ndarray
            The symmetric matrix to separate from the cone.
        search : Search
            The limits of the search, and its starting points.
        """
        raise NotImplementedError(f"{self} has no separation")

    def block_monomials(self, n: int) -> list[tuple[tuple[int, ...], list[tuple[int, ...]]]] | None:
        """Return the monomials of each block, with which a certificate can print its identity, or None.

        This is for a cone whose rows are the coefficients of (sum x)^r x'Sx - sum of m v'Pv. Each block has a monomial
        m and a vector v of monomials. A monomial is a sorted tuple of variables.

        Parameters
        ----------
        n : int
            The order of the matrices.
        """
        return None

    def constraints(self, expression: Any) -> list[Any]:
        """Return a list of PICOS or CVXPY constraints that put an expression in this cone.

        Parameters
        ----------
        expression : PICOS or CVXPY expression
            A symmetric affine matrix expression.
        """
        from copocone.modelling.membership import in_cone

        return in_cone(self, expression)

    def dual_constraints(self, expression: Any) -> list[Any]:
        """Return a list of PICOS or CVXPY constraints that put an expression in the dual of this cone.

        Parameters
        ----------
        expression : PICOS or CVXPY expression
            A symmetric affine matrix expression.
        """
        from copocone.modelling.membership import in_dual_cone

        return in_dual_cone(self, expression)

    def __str__(self) -> str:
        return f"{self.name}_{self.r}" if self.has_levels else self.name

    def __repr__(self) -> str:
        return f"<{self.side} cone {self}>"


def checked_level(r: Any) -> int:
    """The level r as an int, or an error."""
    whole = isinstance(r, numbers.Integral) or (isinstance(r, float) and r.is_integer())
    if isinstance(r, bool) or not whole or r < 0:
        raise InputError(f"r is {r!r}, but a level must be a whole number, 0 or more")
    limits.LEVEL.check(int(r), "the level r is")
    return int(r)
