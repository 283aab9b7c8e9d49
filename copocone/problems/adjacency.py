"""Graphs as users give them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from copocone.errors import InputError, counted
from copocone.runtime import arguments, storage
from copocone.runtime.labels import Labels


def adjacency(graph: Any, *, weighted: bool, keep_sparse: bool = False) -> tuple[Any, list[Any] | None]:
    """The symmetric matrix of a graph's edges, with a zero diagonal, and its vertices' names, if it has any.

    Without `weighted`, any nonzero entry in either triangle is an edge. The matrix is dense, unless a large sparse one
    is to be kept.
    """
    names = None
    if hasattr(graph, "nodes") and hasattr(graph, "is_directed"):
        names = list(graph.nodes)
        if not names:
            raise InputError("graph has no vertices")
        if graph.is_directed():
            raise InputError("graph is directed: pass graph.to_undirected()")
        graph = _edge_matrix(graph, names, weighted=weighted)
    vertices = Labels()
    matrix = (arguments.stored_matrix if keep_sparse else arguments.dense_matrix)(
        vertices.square(graph, "graph"), "graph"
    )
    names = names or vertices.names
    if not weighted:
        if not np.isin(matrix, (0, 1)).all():
            arguments.warn("graph has entries other than 0 and 1: each that is not 0 counts as an edge")
        matrix = (matrix != 0).astype(float)
    if storage.count(matrix != matrix.T):
        i, j, _ = storage.nonzeros(matrix)
        triangular = (i <= j).all() or (i >= j).all()
        if triangular or not weighted:
            arguments.warn("graph is not symmetric, so an entry in either triangle counts as an edge")
            matrix = matrix + (matrix.T - matrix.T * (matrix != 0))
        matrix = arguments.symmetrised(matrix, "graph")
    if matrix.diagonal().any():
        arguments.warn("graph has entries on its diagonal: these loops are ignored")
        matrix = matrix - sparse.diags_array(matrix.diagonal())
    return matrix, names


def _edge_matrix(graph: Any, names: list[Any], *, weighted: bool) -> sparse.csr_array:
    """The sparse matrix of a networkx graph. The weights of parallel edges add up."""
    places = {name: k for k, name in enumerate(names)}
    edges = list(graph.edges(data="weight", default=1))
    i, j = np.array([[places[u], places[v]] for u, v, _ in edges], dtype=int).reshape(-1, 2).T
    try:
        weights = np.array([float(weight) if weighted else 1.0 for _, _, weight in edges])
    except (TypeError, ValueError):
        raise InputError("graph has an edge whose weight is not a real number") from None
    upper = sparse.csr_array((weights, (np.minimum(i, j), np.maximum(i, j))), (len(names), len(names)))
    matrix = sparse.csr_array(upper + sparse.triu(upper, 1).T)
    return matrix if weighted else matrix.sign()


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


def graph_summary(matrix: storage.Matrix) -> str:
    i, j, _ = storage.nonzeros(matrix)
    edges = np.count_nonzero(i < j)
    return f"{counted(matrix.shape[0], 'vertex', 'vertices')}, {counted(int(edges), 'edge')}"
