"""Upper bounds on the maximum cut, by sums of squares modulo x_i^2 = 1."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from copocone.problems.adjacency import adjacency
from copocone.runtime.clock import Clock
from copocone.sos import lmi
from copocone.standard.form import EPS


@dataclass(frozen=True, eq=False)
class CutBound:
    """The result of `max_cut_bound`.

    For x in {-1, 1}^n, upper - cut(x) >= z'(gram)z >= 0, where z holds the product of x over each of `monomials`.

    Attributes
    ----------
    upper : float
        No cut weighs more than this.
    order : int
        The order of the relaxation.
    monomials : tuple of tuple of int
        Each monomial, as the positions of its vertices from 0.
    gram : ndarray
        The PSD Gram matrix.
    """

    upper: float
    order: int
    monomials: tuple[tuple[int, ...], ...]
    gram: np.ndarray

    def __repr__(self) -> str:
        return f"<CutBound: maximum cut <= {self.upper!r}, at order {self.order}>"


def max_cut_bound(graph: Any, order: int = 2, *, time_limit: float | None = None) -> CutBound:
    """Return an upper bound on the maximum cut of a graph.

    Parameters
    ----------
    graph : (n, n) array_like or networkx.Graph
        The symmetric matrix of edge weights, or an undirected graph whose edges weigh their attribute "weight", by
        default 1. Weights may have any sign.
    order : {1, 2}
        Order 1 is the bound of Goemans and Williamson. Order 2 is the quartic relaxation, with the multiplier of the
        objective fixed at ‖x‖^2, which makes it one semidefinite program.
    time_limit : float, optional
        Seconds, after which a weaker bound is returned.

    Returns
    -------
    CutBound
        The bound, which is not rounded to an integer, and its proof.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import networkx as nx
    >>> import copocone as cc
    >>> round(cc.sos.max_cut_bound(nx.complete_graph(3), order=1).upper, 3)
    2.25
    """
    order = lmi.checked_order(order)
    clock = Clock.after(time_limit)
    W = adjacency(graph, weighted=True)[0]
    n = len(W)
    scale = lmi.scale_of(W)
    what = f"the relaxation of order {order} for {n} vertices"
    if order == 1:
        lmi.check_fits(what, n, n * n)
        monomials: list[tuple[int, ...]] = [(i,) for i in range(n)]
    else:
        pairs = math.comb(n, 2)
        lmi.check_fits(what, pairs + math.comb(n, 4), (pairs + 1) ** 2, "Order 1 is far smaller.")
        monomials = [(), *itertools.combinations(range(n), 2)]
    cube = _Cube(W / scale, monomials)
    offers = (cube.standard(clock) if order == 1 else cube.quartic(clock)) if W.any() else ()
    # With no squares at all, the bound is the sum of the positive weights.
    grams = [np.zeros((len(monomials),) * 2), *map(lmi.semidefinite, offers)]
    best = min(grams, key=cube.bound)
    return CutBound(cube.bound(best) * scale, order, tuple(monomials), best * scale)


class _Cube:
    """Polynomials on {-1, 1}^n, by their coefficients. A monomial is a set of vertices, and the empty one is first."""

    def __init__(self, W: np.ndarray, monomials: list[tuple[int, ...]]) -> None:
        self.W = W
        self.order = len(monomials)
        sets = [sum(1 << i for i in monomial) for monomial in monomials]
        numbers = {0: 0}
        places = [numbers.setdefault(u ^ v, len(numbers)) for u in sets for v in sets]
        self.moments = sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)))
        self.cut = np.zeros(len(numbers))
        self.cut[0] = math.fsum(W.ravel()) / 4
        for i, j in np.argwhere(np.triu(W)).tolist():
            self.cut[numbers[1 << i | 1 << j]] = -W[i, j] / 2

    def standard(self, clock: Clock) -> Iterator[np.ndarray]:
        n = len(self.W)
        block = lmi.Affine(sparse.csr_array((np.ones(n), (np.arange(n) * (n + 1), np.arange(n)))), self.W / 4)
        return (np.diag(d) + self.W / 4 for d, _, _ in lmi.minimise(np.ones(n), [block], clock))

    def quartic(self, clock: Clock) -> Iterator[np.ndarray]:
        block = lmi.Affine(self.moments[:, 1:], np.eye(self.order))
        return (duals[0] for _, duals, _ in lmi.minimise(-self.cut[1:], [block], clock))

    def bound(self, G: np.ndarray) -> float:
        """The most that cut(x) + z'Gz can be: its constant term, plus the size of every other."""
        total = self.cut + self.moments.T @ G.ravel()
        rounding = 4 * EPS * (self.order + 4) * (np.abs(G).sum() + np.abs(self.W).sum())
        return float(total[0] + math.fsum(np.abs(total[1:])) + rounding)
