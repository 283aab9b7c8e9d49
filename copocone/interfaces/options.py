"""The options of `Model.refine`, under the names that users of other solvers know."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from copocone.errors import InputError
from copocone.model import Model

OPTIONS = tuple(name for name in inspect.signature(Model.refine).parameters if name not in ("self", "start"))
# The names in Pyomo's own interfaces, and in Gurobi, CPLEX, HiGHS, SCIP, CBC and GLPK.
# Case and punctuation do not count.
SYNONYMS = {
    "gap": ("rel_gap", "mip_gap", "mip_rel_gap", "mip_tolerances_mipgap", "limits/gap", "ratio_gap"),
    "time_limit": ("time_limit_sec", "limits/time", "seconds", "tmlim"),
    "node_limit": ("mip_max_nodes", "limits/nodes", "max_nodes"),
    "seed": ("random_seed",),
}


def refine_options(*sources: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments for `refine`. A later source overrides an earlier one, and None means not given."""
    meanings = {_plain(name): option for option in OPTIONS for name in (option, *SYNONYMS.get(option, ()))}
    options = {}
    for source in sources:
        given: dict[str, str] = {}
        for name, value in source.items():
            if value is None:
                continue
            if (option := meanings.get(_plain(name))) is None:
                raise InputError(f"there is no option {name!r}: the options are {', '.join(OPTIONS)}")
            if option in given:
                raise InputError(f"the options {given[option]!r} and {name!r} both set {option}: give one")
            given[option] = name
            options[option] = value
    return options


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))
