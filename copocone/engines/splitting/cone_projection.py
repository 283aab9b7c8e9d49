"""Projection onto the cones of a cone program, with the semidefinite blocks of one order in one batch."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from copocone.contract.blocks import Group, triangle
from copocone.engines.splitting.spectral import Projector
from copocone.runtime import threads
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, ConeProgram, order_of


class ConeProjection:
    def __init__(self, program: ConeProgram, pool: Executor) -> None:
        self._upper = np.where(program.kinds == ZERO, 0.0, np.inf)
        self._lower = np.where(program.kinds <= LINEAR, 0.0, -np.inf)
        self._lorentz = list(program.blocks(LORENTZ))
        self._semidefinite = []
        for rows in program.blocks(SEMIDEFINITE):
            group = Group(triangle(order_of(rows.shape[1])), np.arange(len(rows)), slice(0, rows.size))
            self._semidefinite.append((rows.ravel(), Projector(group, None, pool, threads.available())))

    def forget(self) -> None:
        """Make the next projection exact."""
        for _, projector in self._semidefinite:
            projector.forget()

    def __call__(self, v: np.ndarray, residual: float, rough: bool) -> np.ndarray:
        """Return the projection of v, to well within `residual`. With `rough`, single precision is enough."""
        z = np.minimum(np.maximum(v, self._lower), self._upper)
        for rows in self._lorentz:
            z[rows] = _onto_lorentz(v[rows])
        for rows, projector in self._semidefinite:
            blocks = np.empty(len(rows))
            projector(v[rows], blocks, residual, rough)
            z[rows] = blocks
        return z


def _onto_lorentz(points: np.ndarray) -> np.ndarray:
    """Return the projection of each line of `points` onto the Lorentz cone."""
    lengths = np.linalg.norm(points[:, 1:], axis=1)
    heads = np.maximum(points[:, 0], (points[:, 0] + lengths) / 2).clip(min=0)
    shrinkage = np.divide(heads, lengths, out=np.ones(len(heads)), where=heads < lengths)
    projected = points * shrinkage[:, None]
    projected[:, 0] = heads
    return projected
