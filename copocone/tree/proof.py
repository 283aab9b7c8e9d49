"""The record of a tree, and the cases of a certificate that are written from it when someone asks."""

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
from copocone.qp.propagation import END
from copocone.tree import tightening
from copocone.tree.node import BoundProof, NodeResult
from copocone.tree.problem_data import ProblemData

# The record may take this share of the limit on memory. Past it, the tree goes on without one.
RECORD_MEMORY_SHARE = 0.1


@dataclass(eq=False)
class Record:
    """Each visit and its children, by the number of its node."""

    results: dict[int, tuple[NodeResult, range]] = field(default_factory=dict)
    slack: float = field(default_factory=lambda: RECORD_MEMORY_SHARE * limits.MEMORY.value)


@dataclass(frozen=True, eq=False)
class Proof:
    """The record shows that no point is below `claim`, also after the tree has grown further."""

    data: ProblemData
    record: Record = field(default_factory=Record)
    claim: float = -np.inf

    def add(self, number: int, result: NodeResult, children: range) -> None:
        record, bound = self.record, result.bound
        record.slack -= 2000 + result.steps.nbytes
        if bound is not None:
            record.slack -= 40 * len(bound.multipliers.cuts) + 8 * len(bound.multipliers.products)
            record.slack -= 32 * self.data.program.n
        if record.slack < 0:
            record.results.clear()
        else:
            record.results[number] = replace(result, children=[], moments=None), children

    def cases(self, rows: Sequence[Vector]) -> list[Any]:
        """`rows` are the linear rows in fractions. A branch ends at its first bound that reaches the claim."""
        if self.record.slack < 0:
            raise CertificateError(f"the tree was too large to keep its proof: raise {limits.MEMORY.variable}")
        cases, waiting = list[Any](), [0]
        while waiting:
            result, children = self.record.results[waiting.pop()]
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
                ranges = [[j, _end(lb[j]), _end(ub[j])] for j in moved]
                cases.append(["cutoff", written(binary(result.cutoff))])
                cases.append(["confine", self._lagrangian(bound, shift), ranges])
            chooses = result.branching is not None and result.branching[0] == "choice"
            cases += _branching(result.branching) if result.branching else ()
            waiting += children if chooses else children[::-1]
        return cases

    def _step(self, step: list[float], rows: Sequence[Vector]) -> tuple[Any, ...]:
        kind, i, sign, j, upper = map(int, step[:5])
        curve = "objective" if i == len(self.data.quadratic_rows.upper) - 1 else i
        match kind:
            case tightening.BY_ROW:
                return "rows", j, END[bool(upper)], binary(step[5]), {i: sign / abs(rows[i][j])}
            case tightening.BY_QUADRATIC_ROW:
                return "shave", curve, j, END[bool(upper)], binary(step[5])
            case tightening.BY_PAIR:
                return "zero", i, j
            case tightening.QUADRATIC_ROW_VIOLATED:
                return "broken", curve
        return "empty", {i: fmpq(sign)} if kind == tightening.ROW_VIOLATED else {}

    def _lagrangian(self, bound: BoundProof, shift: float) -> dict[str, Any]:
        found, unit, pairs = bound.multipliers, bound.multipliers.unit, len(self.data.program.pairs)
        weights = (found.weights / unit).astype(np.int64).tolist()
        return {
            "coordinates": (bound.labels[1:] - 1).tolist(),
            "rows": bound.rows.tolist(),
            "unit": written(binary(unit)),
            "diagonal": (-found.diagonal / unit).astype(np.int64).tolist(),
            "cuts": [[weight, *filter(None, cut)] for weight, cut in zip(weights, found.cuts.tolist(), strict=True)],
            "pairs": written_step(_sparse(found.products[:pairs])),
            "curved": written_step(_sparse(found.products[pairs:])),
            "shift": written(binary(shift)),
        }


def _end(value: float) -> Any:
    return written(binary(value)) if np.isfinite(value) else None


def _sparse(values: np.ndarray) -> Vector:
    return {k: binary(values[k]) for k in np.flatnonzero(values).tolist()}


def _branching(step: tuple[Any, ...]) -> Iterator[Any]:
    """A choice is a chain of splits, which leads first to the case in which all its binaries are 0."""
    if step[0] == "choice":
        yield from (["split", j, 0] for j in step[2])
        yield ["empty", [[step[1], -1]]]
    else:
        yield [*step[:2], *(written(binary(value)) for value in step[2:])]
