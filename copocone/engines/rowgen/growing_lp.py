"""A polyhedral program that gains rows and variables from round to round, kept warm in HiGHS."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from copocone.engines.highs import quiet_highs, ray_of, run_highs
from copocone.runtime.clock import Clock
from copocone.standard.general.cone_program import ZERO, Answer, ConeProgram


class GrowingLP:
    def __init__(self) -> None:
        self._highs, self._shape = quiet_highs(), (0, 0)
        self._highs.setOptionValue("presolve", "off")

    def answer(self, program: ConeProgram, clock: Clock, tol: float) -> Answer:
        """Solve a program whose matrix begins with that of the last one. Costs and constants may be new."""
        highs, (height, width), (m, n) = self._highs, self._shape, program.A.shape
        free, none = np.full(max(m, n), np.inf), np.zeros(n - width)
        highs.addCols(n - width, none, -free[width:n], free[width:n], *_entries(program.A[:height, width:].T))
        highs.addRows(m - height, -free[height:m], free[height:m], *_entries(program.A[height:]))
        highs.changeColsCost(n, np.arange(n, dtype=np.int32), program.c)
        lower, upper = -program.b, np.where(program.kinds == ZERO, -program.b, np.inf)
        for row in range(m) if not hasattr(highs, "changeRowsBounds") else ():
            highs.changeRowBounds(row, lower[row], upper[row])
        if hasattr(highs, "changeRowsBounds"):
            highs.changeRowsBounds(m, np.arange(m, dtype=np.int32), lower, upper)
        self._shape = m, n
        status, steps = run_highs(highs, clock), highs.getInfo().simplex_iteration_count
        if status == "optimal" and m and n:
            solution = highs.getSolution()
            return Answer(status, np.array(solution.col_value), np.array(solution.row_dual), steps)
        if status is not None and (ray := ray_of(highs, status)) is not None:
            return Answer(status, None, ray, steps) if status == "infeasible" else Answer(status, ray, None, steps)
        return Answer("not_converged", iterations=steps)


def _entries(vectors: sparse.sparray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    rows = sparse.csr_array(vectors)
    return rows.nnz, rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data
