"""A general form with an approximation for each constraint, as one program over the ordinary cones."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from copocone.contract.blocks import triangle
from copocone.modelling.conic_forms import ConicForm
from copocone.standard.general.cone_program import ZERO, ConeProgram, Segment
from copocone.standard.general.general_form import GeneralForm

# Through a basis in floats, a coefficient this small beside its terms has cancelled.
CANCELLED_COEFFICIENT = 1e-13


@dataclass(eq=False)
class _Entries:
    rows: list[np.ndarray] = field(default_factory=lambda: [np.zeros(0, dtype=int)])
    columns: list[np.ndarray] = field(default_factory=lambda: [np.zeros(0, dtype=int)])
    values: list[np.ndarray] = field(default_factory=lambda: [np.zeros(0)])

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self.rows.append(rows)
        self.columns.append(columns)
        self.values.append(values)

    def matrix(self, *shape: int) -> sparse.csr_array:
        places = np.concatenate(self.rows), np.concatenate(self.columns)
        return sparse.csr_array((np.concatenate(self.values), places), shape)


class Assembly:
    """The program's rows are `mixing` @ (Az + b), plus terms in auxiliary variables, which follow z.

    A constraint may get several conic forms. They are intersected if it is copositive, and otherwise their duals are
    summed. Rows and variables are only ever appended, so that a solver can keep its basis.
    """

    def __init__(self, form: GeneralForm) -> None:
        self.form, self.exact = form, True
        self.segments: list[Segment] = list(form.segments)
        self.height, self.width = len(form.kinds), len(form.c)
        self._mixing, self._own = _Entries(), _Entries()
        self._mixing.add(np.arange(self.height), np.arange(self.height), np.ones(self.height))
        #: The first row, and the first variable, of each constraint.
        self.places: dict[int, tuple[int, int]] = {}

    def add(self, k: int, conic_form: ConicForm) -> int:
        """Append a conic form for constraint k, and return the first row of its cones."""
        constraint, R, U = self.form.constraints[k], conic_form.R, conic_form.U
        self.exact &= conic_form.exact
        if k not in self.places:
            self.places[k] = self.height, self.width
            if not constraint.copositive:
                upper = triangle(constraint.n).upper
                self._mixing.add(
                    self._rows((ZERO, len(upper))) + np.arange(len(upper)),
                    constraint.start + upper,
                    np.ones(len(upper)),
                )
        first = self._rows(*conic_form.segments)
        if constraint.copositive:
            self._mixing.add(first + R.row, constraint.start + R.col, R.data)
            self._own.add(first + U.row, self.width + U.col, U.data)
            self.width += U.shape[1]
            return first
        generators, weights = conic_form.generators, np.arange(R.shape[0])
        self._own.add(first + weights, self.width + weights, np.ones(len(weights)))
        self._own.add(self.places[k][0] + generators.row, self.width + generators.col, -generators.data)
        self._own.add(self._rows((ZERO, U.shape[1])) + U.col, self.width + U.row, U.data)
        self.width += len(weights)
        return first

    def _rows(self, *segments: Segment) -> int:
        first = self.height
        self.segments += (segment for segment in segments if segment[1])
        self.height += sum(length for _, length in segments)
        return first

    def program(self) -> ConeProgram:
        form, extra = self.form, self.width - len(self.form.c)
        self.mixing, own = self._mixing.matrix(self.height, len(form.b)), self._own.matrix(self.height, self.width)
        sizes, b = abs(self.mixing), self.mixing @ form.b
        A, terms, constants = self.mixing @ form.A, sizes @ abs(form.A), sizes @ np.abs(form.b)
        if not self.exact:
            A = A.multiply(abs(A) > CANCELLED_COEFFICIENT * terms)
            terms, b = terms.multiply(A != 0), np.where(np.abs(b) > CANCELLED_COEFFICIENT * constants, b, 0)
        padding = sparse.csr_array((self.height, extra))
        A, terms = (sparse.hstack([part, padding], format="csr") for part in (A, terms))
        return ConeProgram(
            np.append(form.c, np.zeros(extra)), A + own, b, list(self.segments), terms + abs(own), constants
        )
