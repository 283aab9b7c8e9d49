"""The search over supports for a graph's matrix, where it is branch and bound with a colouring."""

from __future__ import annotations

from collections.abc import Iterator, Sequence


class StableSetSearch:
    """Iterate to search for stable sets heavier than `size`; each step yields its work.

    `conflicts[i][j]` says whether i and j are adjacent, and each vertex weighs a whole number, by default 1. `best` is
    the last set found and `size` its weight. When the iteration ends, no stable set is heavier than `size`.
    """

    def __init__(self, conflicts: Sequence[Sequence[bool]], size: int, weights: Sequence[int] | None = None) -> None:
        self.size, self.best = size, list[int]()
        weights = [1] * len(conflicts) if weights is None else weights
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
        chosen, totals, pools, branches = list[int](), [0], [all_vertices], [self._coloured(all_vertices, self.size)]
        while branches:
            if not branches[-1] or totals[-1] + branches[-1][-1][1] <= self.size:
                del branches[-1], pools[-1], totals[-1], chosen[-1:]
                continue
            vertex = branches[-1].pop()[0]
            pools[-1] ^= 1 << vertex
            chosen.append(vertex)
            totals.append(totals[-1] + self._weights[vertex])
            if totals[-1] > self.size:
                self.size, self.best = totals[-1], [self._order[k] for k in chosen]
            pools.append(pools[-1] & ~self._neighbours[vertex])
            branches.append(self._coloured(pools[-1], self.size - totals[-1]))
            yield 5 + pools[-1].bit_count()

    def _coloured(self, pool: int, threshold: int) -> list[tuple[int, int]]:
        """Cover the pool by cliques, each of which gives a stable set one vertex at most: at best its first.

        Lists each vertex with the most that the cliques up to its own can give, where that is more than `harmless`.
        """
        result, bound = [], 0
        while pool:
            bound, extensions = bound + self._weights[(pool & -pool).bit_length() - 1], pool
            while extensions:
                bit = extensions & -extensions
                vertex = bit.bit_length() - 1
                pool, extensions = pool ^ bit, extensions & self._neighbours[vertex]
                if bound > threshold:
                    result.append((vertex, bound))
        return result
