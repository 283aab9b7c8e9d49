"""The gate for a bound on the mass <E, X> that comes from multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace

from copocone.checks.lower import Lower
from copocone.standard.prior_bounds import PriorBounds

# This share covers the rounding of the division that gives the mass.
DIVISION_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class MassProof:
    """slope * <C, X> - <E, X> >= b'y - t <E, X>, by the multipliers of `lower`, whose shift t is below 1."""

    lower: Lower
    slope: float = 0.0

    def __post_init__(self) -> None:
        assert self.lower.shift < 1 and not self.lower.within_rounding

    def prior_bounds(self, known: PriorBounds) -> PriorBounds:
        offset, slope = -self.lower.objective / (1 - self.lower.shift), self.slope / (1 - self.lower.shift)
        if self.slope:
            return replace(known, level_sets=(offset, slope))
        return PriorBounds(max(0.0, offset) * (1 + DIVISION_ERROR))
