"""Stable sets and cliques, through 1/alpha = min x'Bx over the simplex.

B is I + A (Motzkin and Straus, 1965). With weights, its entries are (1/w_i + 1/w_j) / 2 (Gibbons et al., 1997).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq
from scipy import sparse

from copocone.checks import families
from copocone.checks.evidence import Bound, Solution
from copocone.exact.lattice import lattice_of
from copocone.exact.rational import directed, exactly, intended
from copocone.exact.writing import numbers
from copocone.formats.programs.names import distinct_words
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.programs.violations import FEASIBILITY_TOLERANCE
from copocone.formats.text.decoding import quote
from copocone.model import Model, model_of
from copocone.problems.adjacency import adjacency, graph_summary, vertex_names, vertex_weights
from copocone.problems.mixed_binary import over_box
from copocone.problems.unconstrained_binary import qubo
from copocone.reformulation.user_program import program_data
from copocone.run.family import Effort, Family, numbered
from copocone.standard.form import EPS, StandardForm, over_simplex

# The search restarts this often, for this many steps a vertex each time. It sees the weights in this many parts.
RESTARTS = 20
STEPS_PER_VERTEX = 50
PARTS = 2**15


def stable_set(graph: Any, weights: Any = None) -> Model:
    """Return the model of the stability number: the most vertices, or the greatest weight, with no two adjacent.

    Parameters
    ----------
    graph : (n, n) array_like or networkx.Graph
        An undirected graph, or its adjacency matrix. Loops are ignored, with a warning.
    weights : (n,) array_like, dict or str, optional
        A nonnegative weight for each vertex: a vector, a dictionary by vertex, or the name of an attribute of a
        networkx graph's nodes. By default each is 1.

    Returns
    -------
    Model
        `Bounds.x` is 0 or 1 for each vertex. `Bounds.solution["stable set"]` lists the chosen vertices, by name for a
        networkx graph and otherwise counted from 1.

    Raises
    ------
    InputError
        If the graph is directed or empty, or a weight is missing or negative.

    Examples
    --------
    >>> import networkx as nx
    >>> import copocone as cc
    >>> bounds = cc.problems.stable_set(nx.cycle_graph(5)).bound()
    >>> round(bounds.lower, 3), round(bounds.upper, 3)
    (2.0, 2.236)
    >>> bounds.status  # The only whole number between the bounds is 2.
    'optimal'
    """
    edges, names = adjacency(graph, weighted=False)
    return _model("stable-set", edges != 0, *vertex_weights(graph, weights, names, len(edges)))


def clique(graph: Any, weights: Any = None) -> Model:
    """Return the model of the clique number: the most vertices, or the greatest weight, with every two adjacent.

    Parameters
    ----------
    graph : (n, n) array_like or networkx.Graph
        An undirected graph, or its adjacency matrix. Loops are ignored, with a warning.
    weights : (n,) array_like, dict or str, optional
        A nonnegative weight for each vertex: a vector, a dictionary by vertex, or the name of an attribute of a
        networkx graph's nodes. By default each is 1.

    Returns
    -------
    Model
        `Bounds.x` is 0 or 1 for each vertex. `Bounds.solution["clique"]` lists the chosen vertices, by name for a
        networkx graph and otherwise counted from 1.

    Raises
    ------
    InputError
        If the graph is directed or empty, or a weight is missing or negative.

    Examples
    --------
    >>> import networkx as nx
    >>> import copocone as cc
    >>> cc.problems.clique(nx.path_graph("abc"), weights=[1, 1, 5]).bound().solution
    {'clique': ['b', 'c']}
    """
    edges, names = adjacency(graph, weighted=False)
    conflicts = (edges == 0) & ~np.eye(len(edges), dtype=bool)
    return _model("clique", conflicts, *vertex_weights(graph, weights, names, len(edges)))


def _model(kind: str, conflicts: np.ndarray, weights: np.ndarray, names: list[Any] | None) -> Model:
    if not weights.any():
        return qubo(np.zeros(conflicts.shape), sense="max")
    family = StableSets(kind, conflicts, weights, names)
    halves = 0.5 / family.weights
    return model_of(
        over_simplex((family.conflicts | np.eye(len(halves), dtype=bool)) * (halves[:, None] + halves)), family
    )


class StableSets(Family):
    """`conflicts` marks the pairs that may not both be chosen, among the vertices `used`, which weigh something."""

    maximise = decodes = searches = is_over_simplex = True

    def __init__(self, kind: str, conflicts: np.ndarray, weights: np.ndarray, names: list[Any] | None) -> None:
        self.kind = kind
        self.names = names
        self.given = (conflicts, weights)
        self.used = np.flatnonzero(weights)
        self.conflicts = conflicts if weights.all() else conflicts[np.ix_(self.used, self.used)]
        self.weights = weights[self.used]
        self.exact_weights = exactly(weights[self.used], intended)
        errors = EPS * self.weights * (self.weights % 1 != 0)
        self.lattice = lattice_of(self.weights, errors, np.ones(len(errors)), fmpq(0))
        self.total = directed(self.exact_weights.sum(), up=True)
        self._by_total = families.bound_by_total_weight(self.exact_weights)

    @property
    def sign(self) -> int:
        return 1

    def from_user(self, value: float) -> float:
        return 1 / value

    def bound_to_user(self, lower: float) -> float:
        if lower == self._by_total.value:
            return self.total
        return math.nextafter(1 / lower, math.inf) if lower > 0 else math.inf

    def value_to_user(self, upper: float) -> float:
        return math.nextafter(1 / upper, 0) if upper < math.inf else -math.inf

    def sizes(self, form: StandardForm, X: np.ndarray) -> tuple[float, float]:
        return 0.0, 0.0

    def decode(self, point: np.ndarray) -> Solution:
        """Return a stable set that is at least as good as a point of the simplex.

        Along an edge the form is linear, so the weight of one endpoint can move to the other without raising it.
        """
        x = point.copy()
        used = np.flatnonzero(point)
        inverse = 1 / self.weights

        def slope(i: int) -> float:
            return self.conflicts[i] @ (x * (inverse + inverse[i]) / 2) + x[i] * inverse[i]

        for i, j in used[np.argwhere(np.triu(self.conflicts[np.ix_(used, used)]))]:
            if x[i] and x[j]:
                keep, drop = (i, j) if slope(i) <= slope(j) else (j, i)
                x[keep], x[drop] = x[i] + x[j], 0
        return self.solution(x > 0)

    def search(self, effort: Effort) -> Iterator[Solution]:
        from copocone.local.stable_tabu import tabu_search

        n = len(self.conflicts)
        rng = effort.rng
        conflicts = np.ascontiguousarray(self.conflicts, dtype=np.int8)
        steps = min(STEPS_PER_VERTEX * n, 10**8 // n)
        parts = np.ceil(self.weights / self.weights.max() * PARTS).astype(np.int32)
        for _ in range(effort.rounds(RESTARTS)):
            # A row of the relaxed X weighs the vertices that go well with one vertex.
            scores = rng.random(n) if effort.relaxed is None else effort.relaxed[effort.likely_row()]
            yield self.solution(tabu_search(conflicts, parts, np.argsort(-scores, kind="stable"), steps, effort.seed()))

    def free_bound(self) -> Bound:
        return self._by_total

    def exact_search(self, best: Solution | None) -> Iterator[Solution | int | Bound]:
        start = np.zeros(len(self.conflicts)) if best is None else best.point
        for step in families.heavier_stable_sets(self.conflicts, self.exact_weights, start):
            yield self.solution(step) if isinstance(step, np.ndarray) else step

    def solution(self, chosen: np.ndarray) -> Solution:
        found = families.stable_set(self.conflicts, self.exact_weights, chosen)
        x = np.isin(np.arange(len(self.given[1])), self.used[chosen])
        point = chosen * self.weights
        return Solution(found.value, found.safe, x=x.astype(int), point=point / point.sum())

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        return {self.kind.replace("-", " "): vertex_names(x, self.names)}

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        conflicts, weights = self.given
        data = {
            "kind": self.kind,
            "n": len(weights),
            "edges": np.argwhere(np.triu(conflicts != (self.kind == "clique"), 1)).tolist(),
        }
        return data if (weights == 1).all() else {**data, "weights": numbers(weights)}

    def point_data(self, solution: Solution) -> list[Any]:
        return np.flatnonzero(solution.x).tolist()

    def variable_names(self, form: StandardForm) -> list[Any]:
        return self.names or numbered(len(self.given[1]))

    def as_program(self) -> ProgramData:
        """Return the binary program with a row x_i + x_j <= 1 for each conflict."""
        conflicts, weights = self.given
        n = len(weights)
        pairs = np.argwhere(np.triu(conflicts, 1))
        ones = np.ones(len(pairs))
        A = sparse.csr_array((np.ones(pairs.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)), (len(pairs), n))
        box = over_box(np.zeros((n, n)), weights, np.zeros(n), np.ones(n), maximise=True, integer=True)
        names = distinct_words(map(str, self.names or box.names), str)
        return program_data(replace(box, A=A, row_lower=-np.inf * ones, row_upper=ones, names=names), {})

    def violations(self, form: StandardForm, x: np.ndarray) -> Iterator[str]:
        names = self.variable_names(form)
        is_chosen = x > 0.5
        for j in np.flatnonzero(np.abs(x - is_chosen) > FEASIBILITY_TOLERANCE):
            yield f"{quote(names[j])} is {x[j]:.9g}, but must be 0 or 1"
        relation = "not adjacent" if self.kind == "clique" else "adjacent"
        for i, j in np.argwhere(self.given[0] & is_chosen & is_chosen[:, None]):
            yield f"{quote(names[i])} and {quote(names[j])} are both chosen, but are {relation}"

    def start_point(self, x: np.ndarray) -> np.ndarray:
        return (x[self.used] > 0.5) * self.weights

    def summary(self, form: StandardForm) -> str:
        return graph_summary(self.given[0] != (self.kind == "clique"))
