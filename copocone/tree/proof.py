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
from copocone.tree.node import BoundProof, NodeResult
from copocone.tree.problem_data import ProblemData

# The record may take this share of the limit on memory. Past it, the tree goes on without one.
RECORD_MEMORY_SHARE = 0.1
# About the bytes that the record takes for a node, and for each of its cuts and variables.
NODE_BYTES = 2000
CUT_BYTES = 40
VARIABLE_BYTES = 32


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

    def add(self, number: int, result: NodeResult, children: range) -> None:
        """Record a node's result, or discard the whole record if it has outgrown its memory."""
        record = self.record
        bound = result.bound
        record.free_bytes -= NODE_BYTES + result.steps.nbytes
        if bound is not None:
            record.free_bytes -= CUT_BYTES * len(bound.multipliers.cuts) + bound.multipliers.products.nbytes
            record.free_bytes -= VARIABLE_BYTES * self.data.program.n
        if record.free_bytes < 0:
            record.results.clear()
        else:
            record.results[number] = replace(result, children=[], moments=None), children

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
            if result.farkas is not None:
                cases.append(written_step(("empty", _sparse(result.farkas))))
            if (bound := result.bound) is None:
                continue
            if bound.value >= self.claim:
                cases.append(["bound", self._lagrangian(bound, bound.shift), written(binary(bound.value))])
                continue
            if bound.tightened is not None:
                shift, lb, ub = bound.tightened
                moved = np.flatnonzero(np.isfinite(lb) | np.isfinite(ub)).tolist()
                ranges = [[j, _written_bound(lb[j]), _written_bound(ub[j])] for j in moved]
                cases.append(["cutoff", written(binary(result.cutoff))])
                cases.append(["confine", self._lagrangian(bound, shift), ranges])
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

    def _lagrangian(self, bound: BoundProof, shift: float) -> dict[str, Any]:
        """Return the multipliers of a node's bound as the certificate holds them."""
        multipliers = bound.multipliers
        unit = bound.multipliers.unit
        pairs = len(self.data.program.pairs)
        weights = (multipliers.weights / unit).astype(np.int64).tolist()
        return {
            "coordinates": (bound.labels[1:] - 1).tolist(),
            "rows": bound.rows.tolist(),
            "unit": written(binary(unit)),
            "diagonal": (-multipliers.diagonal / unit).astype(np.int64).tolist(),
            "cuts": [
                [weight, *filter(None, cut)] for weight, cut in zip(weights, multipliers.cuts.tolist(), strict=True)
            ],
            "pairs": written_step(_sparse(multipliers.products[:pairs])),
            "curved": written_step(_sparse(multipliers.products[pairs:])),
            "shift": written(binary(shift)),
        }


def _written_bound(value: float) -> Any:
    return written(binary(value)) if np.isfinite(value) else None


def _sparse(values: np.ndarray) -> Vector:
    return {k: binary(values[k]) for k in np.flatnonzero(values).tolist()}


def _branching(step: tuple[Any, ...]) -> Iterator[Any]:
    """Yield the steps of a branching. A set partitioning row gives a chain of splits, and its all-zero leaf."""
    if step[0] == "choice":
        yield from (["split", j, 0] for j in step[2])
        yield ["empty", [[step[1], -1]]]
    else:
        yield [*step[:2], *(written(binary(value)) for value in step[2:])]
