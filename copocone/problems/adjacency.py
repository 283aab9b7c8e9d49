"""Graphs as users give them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from copocone import limits
from copocone.errors import InputError, counted
from copocone.runtime import arguments
from copocone.runtime.labels import Labels


def adjacency(graph: Any, *, weighted: bool) -> tuple[np.ndarray, list[Any] | None]:
    """The symmetric matrix of a graph's edges, with a zero diagonal, and its vertices' names, if it has any.

    Without `weighted`, any nonzero entry in either triangle is an edge.
    """
    names = None
    if hasattr(graph, "nodes") and hasattr(graph, "is_directed"):
        import networkx

        names = list(graph.nodes)
        if not names:
            raise InputError("graph has no vertices")
        if graph.is_directed():
            raise InputError("graph is directed: pass graph.to_undirected()")
        limits.ORDER.check(len(names), "the number of vertices of graph is")
        limits.check_densifiable(len(names), "graph")
        try:
            graph = networkx.to_numpy_array(
                graph, weight="weight" if weighted else None, multigraph_weight=sum if weighted else max
            )
        except (TypeError, ValueError):
            raise InputError("graph has an edge whose weight is not a real number") from None
    vertices = Labels()
    matrix = arguments.dense_matrix(vertices.square(graph, "graph"), "graph")
    names = names or vertices.names
    if not weighted:
        if not np.isin(matrix, (0, 1)).all():
            arguments.warn("graph has entries other than 0 and 1: each that is not 0 counts as an edge")
        matrix = (matrix != 0).astype(float)
    if (matrix != matrix.T).any():
        triangular = not np.triu(matrix, 1).any() or not np.tril(matrix, -1).any()
        if triangular or not weighted:
            arguments.warn("graph is not symmetric, so an entry in either triangle counts as an edge")
            matrix = np.where(matrix != 0, matrix, matrix.T)
        matrix = arguments.symmetric_matrix(matrix, "graph")
    if matrix.diagonal().any():
        arguments.warn("graph has entries on its diagonal: these loops are ignored")
        np.fill_diagonal(matrix, 0)
    return matrix, names


def vertex_weights(graph: Any, weights: Any, names: list[Any] | None, n: int) -> tuple[np.ndarray, list[Any] | None]:
    """A weight for each vertex, and the vertices' names, which a Series may be the first to give.

    The weights come from a vector, a dictionary by node, or the name of the nodes' attribute.
    """
    if weights is None:
        return np.ones(n), names
    vertices = Labels(names or range(n), "the vertices of graph")
    weights = vertices.vector(weights, "weights")
    names = names or vertices.names
    if isinstance(weights, str | Mapping):
        if isinstance(weights, str) and not hasattr(graph, "is_directed"):
            raise InputError(f"weights is {weights!r}, but only a networkx graph has attributes: give a vector")
        by_node = dict(graph.nodes(data=weights)) if isinstance(weights, str) else weights
        weights = [by_node.get(name) for name in names or range(n)]
        for k, weight in enumerate(weights):
            if weight is None:
                raise InputError(f"the vertex {names[k] if names else k!r} has no weight")
    vector = arguments.vector(weights, "weights", n, f"graph has {n} vertices")
    tiny = (vector > 0) & (vector < 1 / arguments.LARGEST_ENTRY)
    invalid = np.flatnonzero((vector < 0) | tiny)
    if invalid.size:
        k = invalid[0]
        vertex = repr(names[k]) if names else k
        raise InputError(f"the weight of vertex {vertex} is {vector[k]:g}, but must not be negative, nor next to 0")
    return vector, names


def vertex_names(x: np.ndarray, names: list[Any] | None) -> list[Any]:
    """The vertices that a 0/1 vector marks: by name, or else counted from 1, as graph files count them."""
    return [int(j) + 1 if names is None else names[j] for j in np.flatnonzero(x)]


def graph_summary(matrix: np.ndarray) -> str:
    edges = np.count_nonzero(np.triu(matrix, 1))
    return f"{counted(len(matrix), 'vertex', 'vertices')}, {counted(int(edges), 'edge')}"
