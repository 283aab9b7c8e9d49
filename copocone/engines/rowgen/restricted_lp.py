"""The linear program over the rows found so far, kept warm in HiGHS."""

from __future__ import annotations

import itertools
import math

import highspy
import numpy as np
from scipy import sparse

from copocone.engines.highs import TOLERANCE, quiet_highs, run_highs
from copocone.errors import SolverError
from copocone.runtime.clock import Clock
from copocone.runtime.sparse_rows import scale_rows
from copocone.standard.form import StandardForm, clip_signs

# A row is idle after this many solves outside the basis. Idle rows are dropped once they are this many, and most rows.
IDLE_ROUNDS = 8
MANY_IDLE = 500


class RestrictedLP:
    """min <C, X> over X = sum w_k row_k with w >= 0: each row of the cone is a column here.

    Until the constraints can be met, the objective is the total of the slacks that make up for them.
    """

    def __init__(self, form: StandardForm, work: float = math.inf) -> None:
        """`work` caps the simplex iterations, each counted as the number of nonzeros in the program."""
        self.form = form
        self.feasible = False
        self._work = work
        self._batches: list[sparse.csr_array] = []
        self._costs = np.zeros(0)
        self._masses = np.zeros(0)
        self._ages = np.zeros(0, dtype=int)
        #: The hash of each row, in their order.
        self._seen: dict[int, None] = {}
        self._highs = quiet_highs()
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_strategy", 4)  # Primal: new columns leave the basis feasible.
        m, none = form.m, np.zeros(0, dtype=np.int32)
        lower, upper = np.where(form.signs >= 0, form.b, -np.inf), np.where(form.signs <= 0, form.b, np.inf)
        self._highs.addRows(m, lower, upper, 0, np.zeros(m, dtype=np.int32), none, np.zeros(0))
        slacks = sparse.csr_array(
            (np.repeat([1.0, -1.0], m), np.tile(np.arange(m), 2), np.arange(2 * m + 1)), (2 * m, m)
        )
        self._add_columns(np.ones(2 * m), slacks)

    def add(self, rows: sparse.csr_array) -> int:
        """Add those rows that are new, and count them."""
        fresh = []
        for k, (start, stop) in enumerate(zip(rows.indptr[:-1], rows.indptr[1:], strict=True)):
            key = hash((rows.indices[start:stop].tobytes(), rows.data[start:stop].tobytes()))
            if stop > start and key not in self._seen:
                self._seen[key] = None
                fresh.append(k)
        if fresh:
            rows = rows if len(fresh) == rows.shape[0] else rows[fresh]
            masses = abs(rows).sum(axis=1)
            unit_rows = scale_rows(1 / masses, rows)
            costs = unit_rows @ self.form.C.ravel()
            self._add_columns(costs * self.feasible, (self.form.A @ unit_rows.T).T.tocsr())
            self._batches.append(rows)
            self._costs = np.append(self._costs, costs)
            self._masses = np.append(self._masses, masses)
            self._ages = np.pad(self._ages, (0, len(fresh)))
        return len(fresh)

    def drop_idle(self) -> None:
        """Count one more solve for each row outside the basis, and drop the idle ones if they are many."""
        slacks = 2 * self.form.m
        statuses = self._highs.getBasis().col_status[slacks:]
        basic = [k for k, status in enumerate(statuses) if status == highspy.HighsBasisStatus.kBasic]
        self._ages += 1
        self._ages[basic] = 0
        self._ages[self.weights > 0] = 0
        kept = self._ages < IDLE_ROUNDS
        # The rows that are far from the solution so far may be the ones that make it feasible.
        if not self.feasible or (~kept).sum() < max(MANY_IDLE, len(kept) / 2):
            return
        self._highs.deleteCols(int((~kept).sum()), (slacks + np.flatnonzero(~kept)).astype(np.int32))
        self._batches = [self.rows[kept]]
        self._costs = self._costs[kept]
        self._masses = self._masses[kept]
        self._ages = self._ages[kept]
        self._seen = dict.fromkeys(itertools.compress(self._seen, kept))

    def _add_columns(self, costs: np.ndarray, columns: sparse.csr_array) -> None:
        k = len(costs)
        starts, indices = columns.indptr[:-1].astype(np.int32), columns.indices.astype(np.int32)
        self._highs.addCols(k, costs, np.zeros(k), np.full(k, np.inf), columns.nnz, starts, indices, columns.data)

    def solve(self, clock: Clock) -> str:
        """The status, which is 'infeasible' while the rows so far cannot meet the constraints."""
        status = self._run(clock)
        if not self.feasible and status != "not_converged":
            if self.value > TOLERANCE:
                return "infeasible"
            self._set_phase(feasible=True)
            status = self._run(clock)
        if status == "infeasible":
            self._set_phase(feasible=False)
            self._run(clock)
        return status

    def _set_phase(self, feasible: bool) -> None:
        self.feasible, slacks = feasible, 2 * self.form.m
        costs = np.concatenate([np.full(slacks, 1.0 - feasible), self._costs * feasible])
        indices = np.arange(len(costs), dtype=np.int32)
        self._highs.changeColsCost(len(costs), indices, costs)
        upper_bounds = np.full(slacks, 0.0 if feasible else np.inf)
        self._highs.changeColsBounds(slacks, indices[:slacks], np.zeros(slacks), upper_bounds)

    def _run(self, clock: Clock) -> str:
        price = self._highs.getNumNz() + 1
        self._highs.setOptionValue("simplex_iteration_limit", int(min(max(self._work / price, 0), 2**31 - 1)))
        if (status := run_highs(self._highs, clock)) is None:
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", 1)
            status = run_highs(self._highs, clock)
        if status is None:
            raise SolverError(f"HiGHS ended with {self._highs.modelStatusToString(self._highs.getModelStatus())}")
        self._work -= price * self._highs.getInfo().simplex_iteration_count
        return status

    @property
    def value(self) -> float:
        return float(self._highs.getObjectiveValue())

    @property
    def y(self) -> np.ndarray:
        duals = np.array(self._highs.getSolution().row_dual)
        return clip_signs(duals if len(duals) else np.zeros(self.form.m), self.form.signs)

    @property
    def rows(self) -> sparse.csr_array:
        if len(self._batches) > 1:
            self._batches = [sparse.vstack(self._batches, format="csr")]
        return self._batches[0] if self._batches else sparse.csr_array((0, self.form.n**2))

    @property
    def weights(self) -> np.ndarray:
        return np.maximum(self._highs.getSolution().col_value[2 * self.form.m :], 0) / self._masses
