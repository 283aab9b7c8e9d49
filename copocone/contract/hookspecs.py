"""The one hook through which plugins offer cones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from copocone.contract.approximation import ConeApproximation

PROJECT = "copocone"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""The decorator that marks a plugin's function `copocone_cones`, which returns the classes of its cones."""


@hookspec
def copocone_cones() -> Iterable[type[ConeApproximation]]:
    """Return the subclasses of `ConeApproximation` that this plugin offers."""
    return ()
