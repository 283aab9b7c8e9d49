"""The outer side of a symmetric program: a search over whole orbits of points.

The mean of dd' over the orbit of d is invariant, so it meets a constraint if it meets the mean of that constraint's
orbit. The adaptive cone is first solved with those means, which are few. The orbits of the points that it chooses then
start the program itself, where the usual gate checks them.
"""

from __future__ import annotations

import math
import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.engines.task import Discard, Outcome, Task
from copocone.errors import SolverError
from copocone.exact.orbits import random_elements
from copocone.run import choice
from copocone.runtime.clock import OutOfTime
from copocone.standard.form import StandardForm
from copocone.standard.presolve import Presolved
from copocone.symmetry.group import Symmetry

# The search over orbits gets this share of the time.
SEARCH_SHARE = 0.5
# A long orbit is sampled, with this many points for each constraint. Its mean then nearly always lies in their hull.
POINTS_PER_CONSTRAINT = 4
LEAST_POINTS = 200
# The rows of all orbits together have at most this many nonzeros.
MOST_NONZEROS = 2e7


class _BestWeights(Discard):
    """Keeps the rows of the last feasible combination. Its value is no bound, and only tells when to stop."""

    def __init__(self, task: Task) -> None:
        self.cost = task.form.C.ravel()
        self.lower_value = task.recorder.lower_value
        self.floor = task.floor
        self.rows: sparse.csr_array | None = None

    def offer_weights(self, rows: sparse.csr_array, w: np.ndarray) -> None:  # type: ignore[override]
        self.rows = rows[w > 0]
        self.upper_value = float((rows @ self.cost) @ w)


def with_orbits(task: Task, form: StandardForm, presolved: Presolved, symmetry: Symmetry) -> Task:
    """Return the task of an adaptive outer cone, started from the best orbits. `form` is the one before presolve."""
    orbits = symmetry.constraint_orbits
    scaled = presolved.scaling.apply(form)
    sums = sparse.csr_array((np.ones(form.m), (orbits, np.arange(form.m))))
    means = sparse.csr_array(sums * (1 / np.bincount(orbits))[:, None])
    firsts = np.unique(orbits, return_index=True)[1]
    averaged = StandardForm(scaled.C, means @ scaled.A, scaled.b[firsts], scaled.signs[firsts], scaled.noise)
    guide = task.guide
    if guide is not None and guide.y is not None:
        guide = replace(guide, y=sums[:, presolved.kept] @ guide.y)
    found = _BestWeights(task)
    clock = task.clock.share(SEARCH_SHARE)
    search = replace(task, form=averaged, recorder=found, clock=clock, warm=None, guide=guide, outcome=Outcome())
    with suppress(OutOfTime, SolverError):
        choice.run(search, ["rowgen"])
    if found.rows is None or not found.rows.nnz:
        return task
    count = min(LEAST_POINTS + POINTS_PER_CONSTRAINT * task.form.m, math.floor(MOST_NONZEROS / found.rows.nnz))
    batches = [_images(found.rows[[k]], symmetry.generators, count) for k in range(found.rows.shape[0])]
    if task.warm is not None and task.warm.rows is not None:
        batches.append(task.warm.rows)
    return replace(task, warm=Outcome(rows=sparse.vstack(batches, format="csr")))


def _images(row: sparse.csr_array, generators: np.ndarray, count: int) -> sparse.csr_array:
    """Return the orbit of a row dd' or, if that is longer, about `count` nearly random members of it."""
    n = generators.shape[1]
    diagonal = row[:, np.arange(n) * (n + 1)].toarray()[0]
    steps = np.vstack([random_elements(generators, random.Random(0)), generators])
    permutations = [np.arange(n)]
    seen = {diagonal.tobytes()}
    for permutation in permutations:
        if len(permutations) >= count:
            break
        for image in steps[:, permutation]:
            key = diagonal[np.argsort(image)].tobytes()
            if key not in seen:
                seen.add(key)
                permutations.append(image)
    chosen = np.array(permutations[: max(count, 1)])
    i, j = np.divmod(row.indices, n)
    places = (chosen[:, i] * n + chosen[:, j]).ravel()
    pointers = np.arange(len(chosen) + 1) * row.nnz
    images = sparse.csr_array((np.tile(row.data, len(chosen)), places, pointers), (len(chosen), n * n))
    images.sort_indices()
    return images
