"""The maximum cut problem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from copocone.checks.evidence import Solution
from copocone.exact.writing import upper_triangle
from copocone.formats.programs.names import distinct_words
from copocone.formats.programs.program_data import ProgramData
from copocone.model import Model, lifted_model
from copocone.problems.adjacency import adjacency, graph_summary, vertex_names
from copocone.problems.mixed_binary import over_box
from copocone.reformulation.lifted import Lifted
from copocone.runtime import storage
from copocone.standard.form import StandardForm


def max_cut(graph: Any) -> Model:
    """Return the model of the maximum cut: the greatest weight of the edges between a set of vertices and the rest.

    Parameters
    ----------
    graph : (n, n) array_like or networkx.Graph
        The symmetric matrix of edge weights, or an undirected graph whose edges weigh their attribute "weight", by
        default 1. Weights may have any sign.

    Returns
    -------
    Model
        `Bounds.x` is 0 or 1 for each vertex. `Bounds.solution["one side"]` lists the vertices with 1, by name for a
        networkx graph and otherwise counted from 1.

    Raises
    ------
    InputError
        If the graph is directed or empty, or a weight is not a real number.

    Examples
    --------
    >>> import networkx as nx
    >>> import copocone as cc
    >>> bounds = cc.problems.max_cut(nx.cycle_graph(5)).refine()
    >>> bounds.status, round(bounds.lower)
    ('optimal', 4)
    """
    return lifted_model(Cut(*adjacency(graph, weighted=True, keep_sparse=True)))


class Cut(Lifted):
    """The cut is sum W_ij x_i (1 - x_j). A set and its complement give one cut, so the last vertex stays out."""

    kind = "max-cut"
    presolves = False

    def __init__(self, weights: storage.Matrix, names: list[Any] | None) -> None:
        self.weights = weights
        self.names = names
        n = weights.shape[0]
        # The linear term of a vertex is a sum with one term for each of its edges.
        i, _, values = storage.nonzeros(weights)
        degree = float(np.bincount(i, np.abs(values), n).max())
        is_exact = not (values % 1).any() and degree < 2.0**53
        self._error = 0.0 if is_exact else (1 + int(np.bincount(i).max())) * degree
        ub = 1.0 * (np.arange(n) < n - 1)
        super().__init__(over_box(-weights, weights.sum(axis=1), np.zeros(n), ub, maximise=True, integer=True))

    def data_error(self) -> float:
        return self._error

    def present(self, x: np.ndarray) -> np.ndarray:
        return x.astype(int)

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        return {"one side": vertex_names(x, self.names)}

    def problem_data(self, form: StandardForm) -> dict[str, Any]:
        return {"kind": self.kind, "n": self.program.n, "edges": upper_triangle(self.weights)}

    def point_data(self, solution: Solution) -> list[Any]:
        return solution.x.tolist()

    def variable_names(self, form: StandardForm) -> list[Any]:
        return self.names or self.program.names

    def as_program(self) -> ProgramData:
        names = distinct_words(map(str, self.names or self.program.names), str)
        return replace(super().as_program(), ub=np.ones(len(names)), names=names)

    def extended(self, x: np.ndarray) -> np.ndarray:
        return 1 - x if x[-1] > 0.5 else x

    def summary(self, form: StandardForm) -> str:
        return graph_summary(self.weights)
