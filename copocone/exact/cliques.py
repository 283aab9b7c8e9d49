"""The search over supports for a graph's matrix, where it is branch and bound with a colouring."""

from __future__ import annotations

from collections.abc import Iterator, Sequence


class StableSetSearch:
    """Iterate to search for stable sets larger than `size`; each step yields its work.

    `conflicts[i][j]` says whether i and j are adjacent. `best` is the last set found and `size` its size. When the
    iteration ends, no stable set is larger than `size`.
    """

    def __init__(self, conflicts: Sequence[Sequence[bool]], size: int) -> None:
        self.size, self.best = size, list[int]()
        self._order = sorted(range(len(conflicts)), key=lambda i: sum(conflicts[i]))
        self._masks = [
            sum(1 << k for k, j in enumerate(self._order) if conflicts[i][j] and i != j) for i in self._order
        ]
        self._steps = self._run()

    def __iter__(self) -> Iterator[int]:
        return self._steps

    def _run(self) -> Iterator[int]:
        everyone = (1 << len(self._order)) - 1
        chosen, pools, branches = list[int](), [everyone], [self._coloured(everyone, self.size)]
        while branches:
            if not branches[-1] or len(chosen) + branches[-1][-1][1] <= self.size:
                del branches[-1], pools[-1], chosen[-1:]
                continue
            vertex = branches[-1].pop()[0]
            pools[-1] ^= 1 << vertex
            chosen.append(vertex)
            if len(chosen) > self.size:
                self.size, self.best = len(chosen), [self._order[k] for k in chosen]
            pools.append(pools[-1] & ~self._masks[vertex])
            branches.append(self._coloured(pools[-1], self.size - len(chosen)))
            yield 5 + pools[-1].bit_count()

    def _coloured(self, pool: int, harmless: int) -> list[tuple[int, int]]:
        """Cover the pool by cliques, each of which gives a stable set one vertex at most. Lists the vertices beyond
        the first `harmless` cliques, with the number of their clique."""
        result, colour = [], 0
        while pool:
            colour, open_ = colour + 1, pool
            while open_:
                bit = open_ & -open_
                vertex = bit.bit_length() - 1
                pool, open_ = pool ^ bit, open_ & self._masks[vertex]
                if colour > harmless:
                    result.append((vertex, colour))
        return result
