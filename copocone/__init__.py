"""Lower and upper bounds for copositive and completely positive programs.

Names are imported on first use, so that importing the package loads no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from copocone import control, gallery, local, methods, problems, sos, testing
    from copocone.batch.many import bound_many
    from copocone.bounds import Bounds, SideReport, Step
    from copocone.contract.approximation import ConeApproximation, Representation, Search, Size
    from copocone.contract.domain import Domain
    from copocone.contract.hookspecs import hookimpl
    from copocone.contract.registry import cone, cones
    from copocone.decisions.complete_positivity import is_completely_positive
    from copocone.decisions.copositivity import is_copositive
    from copocone.decisions.decision import Decision
    from copocone.decisions.stacks import are_copositive
    from copocone.errors import CertificateError, CopoconeError, InputError, SolverError, TooLargeError
    from copocone.interfaces.conversion import from_model
    from copocone.model import Model
    from copocone.problems.reading import read
    from copocone.program import Program
    from copocone.proofs.certificate import Certificate
    from copocone.verification.verify import verify

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Certificate",
    "CertificateError",
    "ConeApproximation",
    "CopoconeError",
    "Decision",
    "Domain",
    "InputError",
    "Model",
    "Program",
    "Representation",
    "Search",
    "SideReport",
    "Size",
    "SolverError",
    "Step",
    "TooLargeError",
    "are_copositive",
    "bound_many",
    "cone",
    "cones",
    "control",
    "from_model",
    "gallery",
    "hookimpl",
    "is_completely_positive",
    "is_copositive",
    "local",
    "methods",
    "problems",
    "read",
    "sos",
    "testing",
    "verify",
]

_SUBMODULES = ("control", "gallery", "local", "methods", "problems", "sos", "testing")
_HOMES = {
    "contract.approximation": ("ConeApproximation", "Representation", "Search", "Size"),
    "batch.many": ("bound_many",),
    "bounds": ("Bounds", "SideReport", "Step"),
    "proofs.certificate": ("Certificate",),
    "verification.verify": ("verify",),
    "errors": ("CertificateError", "CopoconeError", "InputError", "SolverError", "TooLargeError"),
    "contract.domain": ("Domain",),
    "contract.hookspecs": ("hookimpl",),
    "interfaces.conversion": ("from_model",),
    "model": ("Model",),
    "program": ("Program",),
    "decisions.complete_positivity": ("is_completely_positive",),
    "decisions.copositivity": ("is_copositive",),
    "decisions.decision": ("Decision",),
    "decisions.stacks": ("are_copositive",),
    "problems.reading": ("read",),
    "contract.registry": ("cone", "cones"),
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
