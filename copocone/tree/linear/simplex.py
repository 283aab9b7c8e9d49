"""HiGHS's simplex method on the linear programs of the nodes, each started from a basis of an earlier one."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

from copocone.checks.qp.linear_bounds import LinearProgram
from copocone.engines.highs import STATUSES, quiet_highs, ray_of, run_highs
from copocone.runtime.clock import Clock
from copocone.standard.scaling import power_of_two

# HiGHS returns after this many iterations, so that a long solve can be stopped.
ITERATIONS_PER_CALL = 1000
# A solve is given up after this many iterations for each row and column.
MOST_ITERATIONS_PER_LINE = 20
# The values of HiGHS's options `simplex_strategy` and `simplex_dual_edge_weight_strategy`.
DUAL_SIMPLEX = 1
PRIMAL_SIMPLEX = 4
DEVEX = 1
# HiGHS refuses a lower bound that it takes for +inf, or an upper one for -inf.
LARGEST_BOUND = 1e19
# About the seconds of a solve: in any case, for each nonzero, and for each row and column in each iteration.
SOLVE_SECONDS = 2.2e-4
NONZERO_SECONDS = 1.5e-7
ITERATION_SECONDS = 6e-8

_this_thread = threading.local()


class Basis:
    """A basis of HiGHS that can be sent to a worker."""

    def __init__(self, native: highspy.HighsBasis) -> None:
        self.native = native

    def __getstate__(self) -> tuple[bytes, bytes]:
        return bytes(map(int, self.native.col_status)), bytes(map(int, self.native.row_status))

    def __setstate__(self, state: tuple[bytes, bytes]) -> None:
        self.native = highspy.HighsBasis()
        self.native.col_status, self.native.row_status = (list(map(highspy.HighsBasisStatus, part)) for part in state)
        self.native.valid = True
        self.native.alien = False


def _highs() -> Any:
    if not hasattr(_this_thread, "highs"):
        _this_thread.highs = highs = quiet_highs()
        highs.setOptionValue("presolve", "off")
        # Exact steepest edges would cost a solve for each row whenever a basis is set.
        highs.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX)
    return _this_thread.highs


class Simplex:
    """Solves one linear program at a time. `work` estimates the seconds spent, and does not depend on the machine.

    Use it in a `with` statement.
    """

    def __init__(self, stop: Callable[[], bool]) -> None:
        self._highs = _highs()
        self._stop = stop
        self._unit = 1.0
        self._lines = 0
        self.work = 0.0

    def __enter__(self) -> Simplex:
        return self

    def __exit__(self, *_: object) -> None:
        # Our scheduler would refuse the settings of the caller's own use of HiGHS.
        highspy.Highs.resetGlobalScheduler(False)

    def load(self, lp: LinearProgram, basis: Basis | None, new_rows: int = 0) -> None:
        """Take a linear program. The basis is one for all but its last `new_rows` rows."""
        highs = self._highs
        largest = np.abs(lp.cost).max(initial=0)
        self._unit = float(power_of_two(np.log2(largest), 300)) if largest else 1.0
        count = len(lp.row_lower) - new_rows
        width = len(lp.cost)
        nonzeros = int(lp.starts[count])
        self._lines = width + len(lp.row_lower)
        highs.passModel(
            width,
            count,
            nonzeros,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            lp.cost / self._unit,
            np.minimum(lp.lower, LARGEST_BOUND),
            np.maximum(lp.upper, -LARGEST_BOUND),
            np.minimum(lp.row_lower[:count], LARGEST_BOUND),
            np.maximum(lp.row_upper[:count], -LARGEST_BOUND),
            lp.starts[: count + 1],
            lp.columns[:nonzeros],
            lp.values[:nonzeros],
            np.zeros(width, dtype=np.int32),
        )
        if basis is not None:
            highs.setBasis(basis.native)
        self.add_rows(lp, new_rows)
        self.work += NONZERO_SECONDS * nonzeros

    def add_rows(self, lp: LinearProgram, count: int) -> None:
        """Add the last rows of a program whose other rows are loaded."""
        if count:
            start = lp.starts[-count - 1]
            sides = lp.row_lower[-count:], lp.row_upper[-count:]
            entries = lp.starts[-count - 1 : -1] - start, lp.columns[start:], lp.values[start:]
            self._highs.addRows(count, *sides, len(lp.values) - start, *entries)

    def delete_rows(self, rows: np.ndarray) -> None:
        """Delete rows that do not bind, which keeps the basis."""
        self._highs.deleteRows(len(rows), rows)

    def solve(self, most_iterations: int | None = None, *, is_primal: bool = False) -> str:
        """Return "optimal", "infeasible", "unbounded", or "not_converged" for anything else."""
        highs = self._highs
        left = most_iterations or MOST_ITERATIONS_PER_LINE * self._lines
        highs.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX if is_primal else DUAL_SIMPLEX)
        highs.setOptionValue("simplex_iteration_limit", min(left, ITERATIONS_PER_CALL))
        while True:
            if highs.run() == highspy.HighsStatus.kError and run_highs(highs, Clock()) is None:
                return "not_converged"
            iterations = max(highs.getInfoValue("simplex_iteration_count")[1], 0)
            self.work += SOLVE_SECONDS + ITERATION_SECONDS * iterations * self._lines
            status = highs.getModelStatus()
            left -= ITERATIONS_PER_CALL
            if status != highspy.HighsModelStatus.kIterationLimit or left <= 0 or self._stop():
                return STATUSES.get(status, "not_converged")

    @property
    def value(self) -> float:
        """The objective without its constant. It is no bound."""
        return float(self._highs.getObjectiveValue()) * self._unit

    def solution(self, lp: LinearProgram) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns and the multipliers of the rows. They are 0 where HiGHS has none."""
        solution = self._highs.getSolution()
        columns = np.array(solution.col_value)
        y = np.array(solution.row_dual) * self._unit
        if len(columns) != len(lp.cost) or len(y) != len(lp.row_lower) or not np.isfinite(columns.sum() + y.sum()):
            return np.clip(0.0, lp.lower, lp.upper), np.zeros(len(lp.row_lower))
        return columns, y

    def farkas(self) -> np.ndarray | None:
        """Return the multipliers behind "infeasible", if HiGHS has them."""
        return ray_of(self._highs, "infeasible")

    def basis(self) -> Basis | None:
        native = self._highs.getBasis()
        return Basis(native) if native.valid else None
