"""The nodes that wait: the lowest bound first, or the deepest while memory is short or nothing feasible is known."""

from __future__ import annotations

import heapq
import math

from copocone import limits
from copocone.tree.node import Node

# Waiting nodes may take this share of the limit on memory.
QUEUE_MEMORY_SHARE = 0.1
# A dive for a first feasible point goes this deep, and then starts again from the best node.
DIVE_DEPTH = 16


class NodeQueue:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, int, Node]] = []
        self._dive: list[tuple[float, int, int, Node]] = []
        self._room = QUEUE_MEMORY_SHARE * limits.MEMORY.value

    def __len__(self) -> int:
        return len(self._heap) + len(self._dive)

    @property
    def dual_bound(self) -> float:
        return min((entry[0] for entry in (*self._heap[:1], *self._dive)), default=math.inf)

    def add(self, number: int, node: Node, *, seeking: bool) -> None:
        entry = node.dual_bound, -node.depth, number, node
        self._room -= _size(node)
        if self._room < 0 or (seeking and node.depth % DIVE_DEPTH):
            self._dive.append(entry)
        else:
            heapq.heappush(self._heap, entry)

    def pop(self) -> tuple[int, Node]:
        _, _, number, node = self._dive.pop() if self._dive else heapq.heappop(self._heap)
        self._room += _size(node)
        return number, node


def _size(node: Node) -> int:
    return 2 * node.lb.nbytes + 500 + (node.warm.nbytes if node.warm else 0)
