"""The points from which the local search of a quadratic program starts."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from copocone.run.family import Effort
from copocone.standard.quadratic_program import QuadraticProgram

# A column of the relaxation is divided by its first entry, or by this if that is smaller.
LEAST_DIVISOR = 1e-9
# A range is sampled whole if it is within this power of ten of its variable's size. A wider one is sampled near the
# centre, up to a distance whose logarithm is uniform, since optima have moderate sizes but rays are found from afar.
WIDEST_EXPONENT = 3
# A variable's size is its unit in this share of the samples. In the others it is at most 1, as a loose bound may be all
# that has made the unit large.
UNIT_SHARE = 0.4


def targets(
    program: QuadraticProgram, W: sparse.csr_array | None, effort: Effort, incumbent: Callable[[], np.ndarray | None]
) -> Iterator[np.ndarray]:
    """Yield starting points for ever. `W` takes the relaxation's vector to x, and None stands for the vector (1, x).

    The first is the relaxation's mean. Then come, in turn, a column of the relaxation and a Gaussian sample with its
    covariance, a uniform sample, and a perturbation of the incumbent. A relaxation that is one row has only a mean,
    which is perturbed instead.
    """
    rng = effort.rng
    Y = effort.relaxed

    def to_x(v: np.ndarray) -> np.ndarray:
        return v[1:] if W is None else W @ v

    centre = np.clip(np.zeros(program.n) if Y is None else to_x(Y[0]), program.lb, program.ub)
    yield centre
    has_moments = Y is not None and len(Y) > 1
    if Y is not None and has_moments:
        mean = to_x(Y[0])
        units = program.units
        values, vectors = np.linalg.eigh((to_x(to_x(Y).T) - np.outer(mean, mean)) / np.outer(units, units))
        spread = units[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    while True:
        if Y is not None and has_moments:
            column = Y[effort.likely_row()]
            yield to_x(column) / max(column[0], LEAST_DIVISOR)
            yield mean + spread @ rng.normal(size=program.n)
        elif Y is not None:
            yield centre + rng.random() * (_sample(program, centre, rng) - centre)
        anywhere = _sample(program, centre, rng)
        yield anywhere
        if (best := incumbent()) is not None:
            two_valued = program.integer & (program.ub - program.lb == 1)
            flipped = np.where(two_valued, np.where(best == program.lb, program.ub, program.lb), anywhere)
            perturbed = rng.random(program.n) < rng.uniform(1, 2 + program.n / 10) / program.n
            yield np.where(perturbed, flipped, best)


def _sample(program: QuadraticProgram, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a uniform sample of the box, with its wide ranges cut down around the centre."""
    units = program.units if rng.random() < UNIT_SHARE else np.minimum(program.units, 1)
    sizes = np.maximum(np.abs(centre), units)
    is_wide = program.ub - program.lb > 10**WIDEST_EXPONENT * sizes
    reach = np.where(is_wide, 10 ** rng.uniform(0, WIDEST_EXPONENT) * sizes, np.inf)
    return rng.uniform(np.maximum(program.lb, centre - reach), np.minimum(program.ub, centre + reach))
