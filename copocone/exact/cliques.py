"""An exact search for a heaviest stable set, by branch and bound.

A stable set has at most one vertex of each clique. So a greedy cover of the candidates by cliques, which is a
colouring of the complement graph, bounds the weight that they can add. This is what the search over supports becomes
for a graph's matrix.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

#: The work that a node counts for, besides one unit for each of its candidates.
NODE_WORK = 5


class StableSetSearch:
    """Iterate to search for stable sets heavier than `size`; each step yields its work.

    `conflicts[i][j]` says whether i and j are adjacent, and each vertex weighs a whole number, by default 1. `best` is
    the last set found and `size` its weight. When the iteration ends, no stable set is heavier than `size`.
    """

    def __init__(self, conflicts: Sequence[Sequence[bool]], size: int, weights: Sequence[int] | None = None) -> None:
        self.size = size
        self.best: list[int] = []
        weights = [1] * len(conflicts) if weights is None else weights
        # Sets of vertices are bit masks, in which bit k is the k-th heaviest vertex.
        self._order = sorted(range(len(conflicts)), key=lambda i: (-weights[i], sum(conflicts[i])))
        self._weights = [weights[i] for i in self._order]
        self._neighbours = [
            sum(1 << k for k, j in enumerate(self._order) if conflicts[i][j] and i != j) for i in self._order
        ]
        self._steps = self._run()

    def __iter__(self) -> Iterator[int]:
        return self._steps

    def _run(self) -> Iterator[int]:
        all_vertices = (1 << len(self._order)) - 1
        chosen: list[int] = []
        # For each depth: the weight chosen so far, the candidates, and the (vertex, bound) pairs left to branch on.
        totals = [0]
        pools = [all_vertices]
        branches = [self._coloured(all_vertices, self.size)]
        while branches:
            if not branches[-1] or totals[-1] + branches[-1][-1][1] <= self.size:
                del branches[-1], pools[-1], totals[-1], chosen[-1:]
                continue
            vertex = branches[-1].pop()[0]
            pools[-1] ^= 1 << vertex
            chosen.append(vertex)
            totals.append(totals[-1] + self._weights[vertex])
            if totals[-1] > self.size:
                self.size = totals[-1]
                self.best = [self._order[k] for k in chosen]
            pools.append(pools[-1] & ~self._neighbours[vertex])
            branches.append(self._coloured(pools[-1], self.size - totals[-1]))
            yield NODE_WORK + pools[-1].bit_count()

    def _coloured(self, pool: int, threshold: int) -> list[tuple[int, int]]:
        """Return the vertices to branch on, each with a bound above `threshold`, by increasing bound.

        The pool is covered greedily by cliques, each of which starts with its heaviest vertex. A vertex's bound is
        the sum of those weights over the cliques up to its own.
        """
        result = []
        bound = 0
        while pool:
            heaviest = (pool & -pool).bit_length() - 1
            bound += self._weights[heaviest]
            extensions = pool
            while extensions:
                bit = extensions & -extensions
                vertex = bit.bit_length() - 1
                pool ^= bit
                extensions &= self._neighbours[vertex]
                if bound > threshold:
                    result.append((vertex, bound))
        return result
