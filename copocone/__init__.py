"""Lower and upper bounds for copositive and completely positive programs.

Names are imported on first use, so that importing the package loads no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from copocone import local, problems, testing
    from copocone.approximation import ConeApproximation, Representation, Search, Size
    from copocone.bounds import Bounds, SideReport
    from copocone.errors import CopoconeError, InputError, SolverError, TooLargeError
    from copocone.hookspecs import hookimpl
    from copocone.model import Model
    from copocone.program import Program
    from copocone.reading import read
    from copocone.registry import cone, cones

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "ConeApproximation",
    "CopoconeError",
    "InputError",
    "Model",
    "Program",
    "Representation",
    "Search",
    "SideReport",
    "Size",
    "SolverError",
    "TooLargeError",
    "cone",
    "cones",
    "hookimpl",
    "local",
    "problems",
    "read",
    "testing",
]

_SUBMODULES = ("local", "problems", "testing")
_HOMES = {
    "approximation": ("ConeApproximation", "Representation", "Search", "Size"),
    "bounds": ("Bounds", "SideReport"),
    "errors": ("CopoconeError", "InputError", "SolverError", "TooLargeError"),
    "hookspecs": ("hookimpl",),
    "model": ("Model",),
    "program": ("Program",),
    "reading": ("read",),
    "registry": ("cone", "cones"),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
