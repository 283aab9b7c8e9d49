"""The record of a tree, from which the cases of a certificate are written on request.

The cases list the tree in preorder: for each node its propagation, and then its bound, its proof of infeasibility, or
its branching. The verifier replays them in fractions. The names of the steps and their keys are a stored format.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flint import fmpq

from copocone import limits
from copocone.errors import CertificateError
from copocone.exact.box import Vector
from copocone.exact.rational import binary
from copocone.exact.writing import written, written_step
from copocone.qp.propagation import BOUND_NAMES
from copocone.tree import tightening
from copocone.tree.node import NodeResult
from copocone.tree.problem_data import ProblemData

# The record may take this share of the limit on memory. Past it, the tree goes on without one.
RECORD_MEMORY_SHARE = 0.1
# About the bytes that the record takes for a node, beside its multipliers.
NODE_BYTES = 1200


@dataclass(eq=False)
class Record:
    """Each node's result and the numbers of its children, by the node's number."""

    results: dict[int, tuple[NodeResult, range]] = field(default_factory=dict)
    free_bytes: float = field(default_factory=lambda: RECORD_MEMORY_SHARE * limits.MEMORY.value)


@dataclass(frozen=True, eq=False)
class Proof:
    """The record shows that no point is below `claim`, also after the tree has grown further."""

    data: ProblemData
    record: Record = field(default_factory=Record)
    claim: float = -np.inf

    def copy(self) -> Proof:
        """Return a proof that shares the results so far, and can go on in another way."""
        return Proof(self.data, Record(dict(self.record.results), self.record.free_bytes))

    def add(self, number: int, result: NodeResult, children: range) -> None:
        """Record a node's result, or discard the whole record if it has outgrown its memory."""
        record = self.record
        evidence = [result.refutation, result.bound, *result.narrowings]
        record.free_bytes -= NODE_BYTES + result.steps.nbytes + sum(part.nbytes for part in evidence if part)
        if record.free_bytes < 0:
            record.results.clear()
        else:
            record.results[number] = replace(result, children=[], moments=None, observations=[]), children

    def cases(self, rows: Sequence[Vector]) -> list[Any]:
        """Return the cases, given the linear rows in fractions. A branch ends once its bound reaches the claim."""
        if self.record.free_bytes < 0:
            raise CertificateError(f"the tree was too large to keep its proof: raise {limits.MEMORY.variable}")
        cases: list[Any] = []
        stack = [0]
        while stack:
            result, children = self.record.results[stack.pop()]
            if tightening.uses_cutoff(self.data, result.steps):
                cases.append(["cutoff", written(binary(result.cutoff))])
            cases += [written_step(self._step(step, rows)) for step in result.steps.tolist()]
            if result.refutation is not None:
                cases.append(result.refutation.step())
            if result.bound is None:
                continue
            if result.bound.value >= self.claim:
                cases.append(result.bound.step())
                continue
            if result.narrowings and result.cutoff < np.inf:
                cases.append(["cutoff", written(binary(result.cutoff))])
            cases += [narrowing.step() for narrowing in result.narrowings]
            if result.branching:
                cases += _branching(result.branching)
            # The chain of splits of a set partitioning row reaches its last child first.
            is_partition = result.branching is not None and result.branching[0] == "choice"
            stack += children if is_partition else children[::-1]
        return cases

    def _step(self, step: list[float], rows: Sequence[Vector]) -> tuple[Any, ...]:
        """Return a step of the propagation as a step of the certificate."""
        kind, i, sign, j, upper = map(int, step[:5])
        quadratic_row = "objective" if i == len(self.data.quadratic_rows.upper) - 1 else i
        match kind:
            case tightening.BY_ROW:
                return "rows", j, BOUND_NAMES[bool(upper)], binary(step[5]), {i: sign / abs(rows[i][j])}
            case tightening.BY_QUADRATIC_ROW:
                return "shave", quadratic_row, j, BOUND_NAMES[bool(upper)], binary(step[5])
            case tightening.BY_PAIR:
                return "zero", i, j
            case tightening.QUADRATIC_ROW_VIOLATED:
                return "broken", quadratic_row
            case tightening.ROW_VIOLATED:
                return "empty", {i: fmpq(sign)}
        # The bounds of a variable have crossed, which needs no row.
        return "empty", {}


def _branching(step: tuple[Any, ...]) -> Iterator[Any]:
    """Yield the steps of a branching. A set partitioning row gives a chain of splits, and its all-zero leaf."""
    if step[0] == "choice":
        yield from (["split", j, 0] for j in step[2])
        yield ["empty", [[step[1], -1]]]
    else:
        yield [*step[:2], *(written(binary(value)) for value in step[2:])]
