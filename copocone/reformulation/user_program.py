"""A quadratic program in the user's own variables and rows, as a file would state it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from copocone.formats.programs.program_data import OrderedSet, ProgramData
from copocone.qp.objective_rows import Products
from copocone.standard.quadratic_program import QuadraticProgram


def program_data(program: QuadraticProgram, products: Products, row_names: list[str] | None = None) -> ProgramData:
    """Return the program as plain data. A complementarity pair is an SOS set, or a bound if it has one variable."""
    quadratic = program.quadratic_rows
    first = program.A.shape[0]
    A = sparse.vstack([program.A, *(row.q for row in quadratic)], format="csr")
    pairs = program.pairs.tolist()
    is_zero = np.isin(np.arange(program.n), [i for i, j in pairs if i == j])
    return ProgramData(
        Q=program.Q,
        c=program.c,
        constant=program.constant,
        maximise=program.maximise,
        A=sparse.csr_array(A),
        row_lower=np.append(program.row_lower, [row.lower for row in quadratic]),
        row_upper=np.append(program.row_upper, [row.upper for row in quadratic]),
        lb=np.where(is_zero, np.maximum(program.lb, 0), program.lb),
        ub=np.where(is_zero, np.minimum(program.ub, 0), program.ub),
        integer=program.integer,
        names=program.names,
        row_names=row_names or [f"c{i + 1}" for i in range(A.shape[0])],
        products={**products, **{first + k: row.P for k, row in enumerate(quadratic)}},
        ordered_sets=tuple(OrderedSet(1, (i, j)) for i, j in pairs if i != j),
    )
