"""The open nodes: best bound first, but depth first while there is no incumbent or memory is short."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

from copocone import limits
from copocone.tree.node import Node

# Open nodes may take this share of the limit on memory.
QUEUE_MEMORY_SHARE = 0.1
# About the bytes of a node's Python objects.
NODE_OVERHEAD = 500
# A dive for a first feasible point goes this deep, and then starts again from the best node.
DIVE_DEPTH = 16


class _Entry(NamedTuple):
    """Entries sort by dual bound, then the deepest first, and then the oldest first."""

    dual_bound: float
    negated_depth: int
    number: int
    node: Node


class NodeQueue:
    """A heap of nodes, and a stack for the current dive, which is emptied first."""

    def __init__(self) -> None:
        self._heap: list[_Entry] = []
        self._stack: list[_Entry] = []
        self._free_bytes = QUEUE_MEMORY_SHARE * limits.MEMORY.value

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    def __iter__(self) -> Iterator[Node]:
        return (entry.node for entries in (self._heap, self._stack) for entry in entries)

    @property
    def dual_bound(self) -> float:
        """The least dual bound of the nodes in the queue."""
        return min((entry.dual_bound for entry in (*self._heap[:1], *self._stack)), default=math.inf)

    def add(self, number: int, node: Node, *, diving: bool) -> None:
        entry = _Entry(node.dual_bound, -node.depth, number, node)
        self._free_bytes -= _bytes_of(node)
        continues_dive = diving and node.depth % DIVE_DEPTH != 0
        if continues_dive or self._free_bytes < 0:
            self._stack.append(entry)
        else:
            heapq.heappush(self._heap, entry)

    def pop(self) -> tuple[int, Node]:
        """Remove the next node, and return it with its number."""
        entry = self._stack.pop() if self._stack else heapq.heappop(self._heap)
        self._free_bytes += _bytes_of(entry.node)
        return entry.number, entry.node


def _bytes_of(node: Node) -> int:
    return 2 * node.lb.nbytes + NODE_OVERHEAD + (node.warm.nbytes if node.warm else 0)
