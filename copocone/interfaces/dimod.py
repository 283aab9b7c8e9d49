"""A dimod sampler."""

from __future__ import annotations

from typing import Any

import dimod
import numpy as np

from copocone.bounds import Bounds
from copocone.errors import InputError
from copocone.interfaces.conversion import from_model
from copocone.interfaces.options import OPTIONS, refine_options

__all__ = ["Sampler"]


class Sampler(dimod.Sampler):
    """A dimod sampler that returns the best sample, with bounds on the least energy.

    A sample set's `info` holds the "status" and the "bounds". It has no sample if the model is infeasible or unbounded,
    or if the run stopped before it found a point.

    Examples
    --------
    >>> from copocone.interfaces.dimod import Sampler
    >>> samples = Sampler().sample_ising({"a": 1, "b": -2}, {("a", "b"): 3})
    >>> float(samples.first.energy), samples.info["status"]
    (-6.0, 'optimal')
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The keyword arguments of the sampling methods."""
        return {name: [] for name in (*OPTIONS, "initial_states")}

    @property
    def properties(self) -> dict[str, Any]:
        """Nothing, since the sampler has no limits of its own."""
        return {}

    def sample(self, bqm: dimod.BinaryQuadraticModel, **parameters: Any) -> dimod.SampleSet:
        """Return the best sample of a binary quadratic model.

        Parameters
        ----------
        bqm : dimod.BinaryQuadraticModel
            The model, in binary variables or in spins.
        **parameters : optional
            The options of `Model.refine`, such as `gap` and `time_limit`, and `initial_states`: samples, of which the
            one with the least objective is the start. Any other is ignored, with dimod's warning.

        Returns
        -------
        dimod.SampleSet
            The sample, with the `Bounds` in `info["bounds"]`.
        """
        bounds = self._bounds(bqm, parameters)
        rows = _rows(bounds, len(bqm.variables)).astype(np.int8)
        return dimod.SampleSet.from_samples_bqm((rows, list(bqm.variables)), bqm, info=_info(bounds))

    def sample_cqm(self, cqm: dimod.ConstrainedQuadraticModel, **parameters: Any) -> dimod.SampleSet:
        """Return the best feasible sample of a constrained quadratic model.

        Parameters
        ----------
        cqm : dimod.ConstrainedQuadraticModel
            The model. The penalties of its soft constraints count towards the energy.
        **parameters : optional
            As for `sample`.

        Returns
        -------
        dimod.SampleSet
            The sample, with `is_feasible` and `is_satisfied`, and with the `Bounds` in `info["bounds"]`.
        """
        bounds = self._bounds(cqm, parameters)
        rows = _rows(bounds, len(cqm.variables))
        return dimod.SampleSet.from_samples_cqm((rows, list(cqm.variables)), cqm, info=_info(bounds))

    def _bounds(self, model: Any, parameters: dict[str, Any]) -> Bounds:
        parameters = self.remove_unknown_kwargs(**parameters)
        states = parameters.pop("initial_states", None)
        settings = refine_options(parameters)
        return from_model(model).refine(**settings, start=None if states is None else _start(model, states))


def _start(model: Any, states: Any) -> list[float] | None:
    """Return the state with the least objective, in the order of the model's variables, or None if there is none."""
    is_constrained = isinstance(model, dimod.ConstrainedQuadraticModel)
    if isinstance(states, dimod.SampleSet) and not is_constrained:
        states = states.change_vartype(model.vartype, inplace=False)
    rows, labels = dimod.as_samples(states)
    if not len(rows):
        return None
    if set(labels) != set(model.variables):
        raise InputError("initial_states must have a value for each of the model's variables, and for no other")
    energies = (model.objective if is_constrained else model).energies((rows, labels))
    best = dict(zip(labels, rows[energies.argmin()].tolist(), strict=True))
    return [best[label] for label in model.variables]


def _rows(bounds: Bounds, n: int) -> np.ndarray:
    return np.empty((0, n)) if bounds.x is None else bounds.x[None]


def _info(bounds: Bounds) -> dict[str, Any]:
    return {"status": bounds.status, "bounds": bounds}
