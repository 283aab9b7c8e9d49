"""An exact decision of copositivity, in integers, by a search over supports.

If some x >= 0 has x'Mx <= 0, take one with a minimal support T. Every proper principal submatrix of M_T is then
positive definite. (For a minimal negative x, one of order |T| - 1 may instead have a zero u >= 0, and then Mu has a
negative entry.) So the search grows positive definite index sets I, keeping the Schur complement S on the
candidates, and tests each candidate whose diagonal entry is no longer positive. Since the inverse of M_T has no
positive entry (Cottle, Habetler and Lemke, 1970), some x > 0 on the rest of T has Sx <= 0 and extends to a
positive vector on I. That gives the rules which drop candidates and close nodes.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

Matrix = list[list[int]]
#: The work that a node counts for, besides one unit for each entry of its Schur complement.
NODE_WORK = 20


@dataclass
class _Node:
    """A positive definite index set, `chosen`, with the candidates that may extend it.

    S is the Schur complement times `determinant`. A candidate's unit vector extends to the chosen indices by its
    column of `extension`, over `determinant`. `alive` lists the positions of the candidates not yet excluded.
    """

    chosen: list[int]
    candidates: list[int]
    S: Matrix
    extension: Matrix
    determinant: int
    alive: list[int]


class SupportSearch:
    """Iterate to run the search; each step yields its work, so that a caller can pause or stop it.

    When the iteration ends, `negative` is an x >= 0 with x'Mx < 0 or, if it is None, M is copositive. With `strict`,
    `zero` is then an x >= 0 with x'Mx = 0 or, if it is None, M is strictly copositive.
    """

    def __init__(self, M: Sequence[Sequence[int]], strict: bool) -> None:
        self.strict = strict
        self.negative: list[int] | None = None
        self.zero: list[int] | None = None
        # Dominance is judged row by row, so the diagonal is first brought to one size.
        lengths = [row[i].bit_length() for i, row in enumerate(M)]
        self._scales = [1 << (max(lengths) - length) // 2 if length else 1 for length in lengths]
        self._M = [
            [a * u * v for a, v in zip(row, self._scales, strict=True)] for row, u in zip(M, self._scales, strict=True)
        ]
        self._steps = self._run()

    def __iter__(self) -> Iterator[int]:
        return self._steps

    def _run(self) -> Iterator[int]:
        M = self._M
        indices = list(range(len(M)))
        for i in indices:
            if M[i][i] <= 0 and self.negative is None:
                self._record_witness({i: 1}, M[i][i])
        stack = [_Node([], indices, M, [], 1, [i for i in indices if M[i][i] > 0])]
        entered = True
        while stack and self.negative is None:
            node = stack[-1]
            yield NODE_WORK + len(node.alive) ** 2
            j = self._branch(node)
            if j is not None and entered and (yield from self._is_convex(node)):
                j = None
            entered = j is not None
            if j is None:
                stack.pop()
            else:
                node.alive.remove(j)
                stack.append(self._child(node, j))

    @property
    def _margin(self) -> int:
        """The least value that closes a node: once a zero is known, no other is wanted."""
        return int(self.strict and self.zero is None)

    def _branch(self, node: _Node) -> int | None:
        """Return a candidate from a smallest set that the support T must meet, or None if the node is closed."""
        S = node.S
        alive = node.alive = [j for j in node.alive if min(map(S[j].__getitem__, node.alive)) < 0]
        needed = min(([j for j in alive if row[j] > 0] for row in node.extension), key=len, default=alive)
        if not needed:
            return None
        # T holds at most one of each class. The row of its largest entry must fail to be dominant.
        classes: list[list[int]] = []
        for j in alive:
            row = S[j]
            for members in classes:
                if all(row[k] > 0 and row[k] * row[k] >= row[j] * S[k][k] for k in members):
                    members.append(j)
                    break
            else:
                classes.append([j])
        not_dominant = []
        for j in (j for members in classes for j in members):
            entry = S[j].__getitem__
            if entry(j) + sum(min(0, *map(entry, members)) for members in classes) < self._margin:
                not_dominant.append(j)
        return min(not_dominant, needed, key=len)[-1] if not_dominant else None

    def _is_convex(self, node: _Node) -> Generator[int, None, bool]:
        """Whether S is positive definite on the candidates, or semidefinite once no zero is wanted."""
        S = [[node.S[j][k] for k in node.alive] for j in node.alive]
        previous = node.determinant
        while S:
            if min(row[j] for j, row in enumerate(S)) < self._margin:
                return False
            pivot, *first = S[0]
            rest = S[1:]
            if pivot:
                S = [
                    [(pivot * a - row[0] * f) // previous for a, f in zip(row[1:], first, strict=True)] for row in rest
                ]
                previous = pivot
            elif any(first):
                return False
            else:
                S = [row[1:] for row in rest]
            yield len(S) ** 2
        return True

    def _child(self, node: _Node, j: int) -> _Node:
        """Choose j, by one step of fraction-free elimination."""
        S = node.S
        d = node.determinant
        row = S[j]
        pivot = row[j]
        chosen = [*node.chosen, node.candidates[j]]
        kept = []
        for k in node.alive:
            diagonal = pivot * S[k][k] - row[k] * row[k]
            if diagonal > 0:
                kept.append(k)
            elif row[k] < 0 and self.negative is None:
                x = [(pivot * line[k] - line[j] * row[k]) // d for line in node.extension] + [-row[k], pivot]
                if min(x) >= 0:
                    self._record_witness(dict(zip([*chosen, node.candidates[k]], x, strict=True)), diagonal)

        def eliminated(line: list[int]) -> list[int]:
            factor = line[j]
            return [(pivot * line[k] - factor * row[k]) // d for k in kept]

        extension = [*map(eliminated, node.extension), [-row[k] for k in kept]]
        candidates = [node.candidates[k] for k in kept]
        return _Node(chosen, candidates, [eliminated(S[k]) for k in kept], extension, pivot, list(range(len(kept))))

    def _record_witness(self, x: dict[int, int], value: int) -> None:
        """Take a vector x >= 0 whose x'Mx has the sign of `value`, which is not positive."""
        M = self._M
        if value == 0:
            self.zero = self.zero or self._dense(x)
            slope, k = min((sum(row[i] * a for i, a in x.items()), k) for k, row in enumerate(M))
            if slope >= 0:
                return
            # From a zero, a short step down a negative slope is negative.
            x = {i: a * (abs(M[k][k]) + 1) for i, a in x.items()}
            x[k] = x.get(k, 0) - slope
        self.negative = self._dense(x)

    def _dense(self, x: dict[int, int]) -> list[int]:
        vector = [x.get(i, 0) * unit for i, unit in enumerate(self._scales)]
        divisor = math.gcd(*vector)
        return [entry // divisor for entry in vector]
