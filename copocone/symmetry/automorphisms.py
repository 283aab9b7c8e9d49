"""Candidates for the symmetries of a standard form, as the automorphisms of a graph with coloured vertices.

BLISS (Junttila and Kaski, 2007), which igraph holds, knows no colours of edges. So the graph has a layer of X's rows
for each bit of an edge's colour, as in the manual of nauty. It holds only the entries with the rarest colours, which
usually settle the group. Every symmetry is an automorphism of it, so once its generators are all symmetries, they
generate the whole group.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from copocone import limits
from copocone.runtime.clock import Clock
from copocone.runtime.forked import stoppable
from copocone.symmetry.colouring import Colouring, hashed, is_shared, pieces

# The first graph has at least this many neighbours for each row, if the data has them.
FIRST_DEGREE = 4
# A graph with more components has many false automorphisms, which are slow to list. It is widened at once.
MOST_COMPONENTS = 4
# igraph and BLISS take about this much memory for an edge. They may have this share of the limit.
EDGE_BYTES = 200
MEMORY_SHARE = 0.25
# Up to this many vertices, the search is over sooner than a child process could be started.
QUICK_VERTICES = 200


class LayeredGraph:
    """The graph on the rows that may move, with the entries of the `width` rarest colours.

    With `has_constraints`, it also has a vertex for each constraint that may move, and for each of its entries.
    """

    def __init__(self, colouring: Colouring, clock: Clock) -> None:
        self.colouring = colouring
        self.clock = clock
        self.has_constraints = False
        self.n = len(colouring.rows)
        # Stable colours already say how a row relates to each row that cannot move.
        self.rows = np.flatnonzero(is_shared(colouring.rows)) if colouring.is_stable else np.arange(self.n)
        self.palette, self.totals = self._rarest_first()
        self.width = 0
        self.edges = np.zeros((3, 0), dtype=int)
        self._take(FIRST_DEGREE * len(self.rows))
        while self._components() > MOST_COMPONENTS and self.widen():
            pass

    def widen(self) -> bool:
        """Take about twice as many entries, and return whether there were any left that fit in memory."""
        return self._take(4 * self.edges.shape[1])

    def add_constraints(self) -> bool:
        """Add the constraints, and return whether they were missing."""
        were_missing = not self.has_constraints
        self.has_constraints = True
        return were_missing

    def automorphisms(self) -> np.ndarray:
        """Return generators of the graph's group, as permutations of all rows of X. Too large a graph has none."""
        colours, edges = self._layers()
        if self.has_constraints:
            colours, edges = self._with_constraints(colours, edges)
        if len(edges) > _most_edges():
            return np.zeros((0, self.n), dtype=int)
        import igraph

        size = len(self.rows)
        classes = np.unique(colours, return_inverse=True)[1].tolist()

        def search() -> np.ndarray:
            graph = igraph.Graph(len(classes))
            graph.add_edges(edges)
            found = graph.automorphism_group(color=classes)
            return np.array([generator[:size] for generator in found], dtype=np.int32).reshape(-1, size)

        moves = search() if len(classes) <= QUICK_VERTICES else stoppable(search, self.clock, grace=0)
        generators = np.tile(np.arange(self.n), (len(moves), 1))
        generators[:, self.rows] = self.rows[moves]
        return generators

    def _rarest_first(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the colours off the diagonal but for the most common, and the running total of their entries.

        Rows of one colour hold the same colours of entries, so one row of each is enough.
        """
        _, first, sizes = np.unique(self.colouring.rows[self.rows], return_index=True, return_counts=True)
        sample = self.colouring.entries[np.ix_(self.rows[first], self.rows)]
        off_diagonal = first[:, None] != np.arange(len(self.rows))
        palette, classes = np.unique(sample[off_diagonal], return_inverse=True)
        counts = np.bincount(classes, np.repeat(sizes, len(self.rows) - 1))
        order = np.argsort(counts, kind="stable")[:-1]
        return palette[order], np.cumsum(counts[order])

    def _take(self, entries: int) -> bool:
        """Take more colours, enough for this many entries, and return whether that was possible."""
        width = min(max(int(np.searchsorted(self.totals, entries)), self.width) + 1, len(self.palette))
        if width == self.width or self.totals[width - 1] / 2 > _most_edges():
            return False
        order = np.argsort(self.palette[:width])
        chosen = self.palette[order]
        found = []
        for piece in pieces(len(self.rows), len(self.rows)):
            self.clock.check()
            part = self.colouring.entries[self.rows[piece]][:, self.rows[piece.start :]]
            places = np.minimum(np.searchsorted(chosen, part), width - 1)
            i, j = np.nonzero(np.triu(chosen[places] == part, 1))
            found.append(np.array([i + piece.start, j + piece.start, width - order[places[i, j]]]))
        self.width = width
        self.edges = np.hstack(found)
        return True

    def _components(self) -> int:
        i, j, labels = self.edges
        graph = sparse.coo_array((labels, (i, j)), (len(self.rows), len(self.rows)))
        return connected_components(graph, directed=False)[0]

    def _layers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the colours of the vertices, and the edges. A path joins the copies of a row."""
        size = len(self.rows)
        depth = max(self.width.bit_length(), 1)
        i, j, labels = self.edges
        lower = np.arange((depth - 1) * size)
        edges = [np.column_stack([lower, lower + size])]
        for layer in range(depth):
            has_bit = (labels >> layer) & 1 == 1
            edges.append(np.column_stack([i[has_bit], j[has_bit]]) + layer * size)
        colours = self.colouring.rows[self.rows] + np.arange(depth, dtype=np.uint64)[:, None]
        return colours.ravel(), np.vstack(edges)

    def _with_constraints(self, colours: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the graph with a vertex for each entry of a constraint, joined to that and to its row and column."""
        terms, constraints = self.colouring.terms, self.colouring.constraints
        used = (terms.i <= terms.j) & is_shared(constraints)[terms.owners]
        i, j = terms.i[used], terms.j[used]
        vertices = len(colours) + len(constraints) + np.arange(len(i))
        vertex_of_row = np.full(self.n, -1)
        vertex_of_row[self.rows] = np.arange(len(self.rows))
        ends = [len(colours) + terms.owners[used], vertex_of_row[i], np.where(i == j, -1, vertex_of_row[j])]
        joins = [np.column_stack([vertices, end])[end >= 0] for end in ends]
        # A row that cannot move has no vertex, and is known by its colour.
        entry_colours = hashed(terms.values[used] + self.colouring.rows[i] * self.colouring.rows[j])
        return np.concatenate([colours, constraints, entry_colours]), np.vstack([edges, *joins])


def _most_edges() -> float:
    return MEMORY_SHARE * limits.MEMORY.value / EDGE_BYTES
