"""Discovery of cones by entry point, on first use, and lookup by name."""

import difflib
import inspect
import warnings
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

import pluggy

from copocone.contract import hookspecs
from copocone.contract.approximation import ConeApproximation, checked_level
from copocone.errors import InputError


class Offer(NamedTuple):
    """A cone, and the plugin that offers it."""

    kind: type[ConeApproximation]
    plugin: str


@cache
def offers() -> dict[str, list[Offer]]:
    """Every installed cone, by its name in lower case. A name that is contested has several offers."""
    found: dict[str, list[Offer]] = {}
    for entry in metadata.entry_points(group=hookspecs.PROJECT):
        plugin = f"{entry.dist.name} ({entry.value})" if entry.dist else entry.value
        try:
            kinds = _load(entry)
        except (Exception, SystemExit) as error:
            warnings.warn(f"the plugin {plugin} failed to load and is skipped: {error!r}", stacklevel=2)
            continue
        for kind in kinds:
            rivals = found.setdefault(kind.name.casefold(), [])
            if all(rival.kind is not kind for rival in rivals):
                rivals.append(Offer(kind, plugin))
    return found


def _load(entry: metadata.EntryPoint) -> list[type[ConeApproximation]]:
    # A manager for each plugin, so that one that raises cannot cut short the calls to the others.
    manager = pluggy.PluginManager(hookspecs.PROJECT)
    manager.add_hookspecs(hookspecs)
    manager.register(entry.load())
    manager.check_pending()
    kinds = [kind for result in manager.hook.copocone_cones() for kind in result]
    if not kinds:
        raise TypeError("it offers no cone: is copocone_cones marked with @copocone.hookimpl?")
    for kind in kinds:
        if not (inspect.isclass(kind) and issubclass(kind, ConeApproximation)) or inspect.isabstract(kind):
            raise TypeError(f"{kind!r} is not a concrete subclass of ConeApproximation")
        if not isinstance(getattr(kind, "name", None), str) or getattr(kind, "side", None) not in SIDES:
            raise TypeError(f"{kind.__name__} needs a name, and a side that is 'inner' or 'outer'")
    return kinds


SIDES = ("inner", "outer")


def _sole(rivals: list[Offer]) -> type[ConeApproximation]:
    if len(rivals) > 1:
        plugins = " and ".join(rival.plugin for rival in rivals)
        raise InputError(f"the cone name {rivals[0].kind.name!r} is claimed by {plugins}: uninstall one")
    return rivals[0].kind


def cones() -> dict[str, type[ConeApproximation]]:
    """Return the classes of the installed cones.

    Returns
    -------
    dict
        Each subclass of `ConeApproximation`, by its name.

    Raises
    ------
    InputError
        If two plugins claim one name.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.cones()["P+N"].side
    'inner'
    """
    kinds = [_sole(rivals) for _, rivals in sorted(offers().items())]
    return {kind.name: kind for kind in kinds}


def cone(name: str, r: int = 0) -> ConeApproximation:
    """Return an installed [cone](cones.md).

    Parameters
    ----------
    name : str
        Its name, in any letter case.
    r : int
        Its level. A cone without levels ignores it.

    Returns
    -------
    ConeApproximation
        The cone at that level.

    Raises
    ------
    InputError
        If no cone has the name, or r is not a whole number from 0.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.cone("k", 1)
    <inner cone K_1>
    """
    if not isinstance(name, str):
        raise InputError(f"name is {name!r}, but must be the name of a cone")
    return resolve(name, r, "name")


def resolve(choice: Any, r: Any, argument: str, side: str | None = None) -> ConeApproximation:
    """The cone that the user's `argument` means, which must be on `side` if that is given."""
    level = checked_level(r)
    if isinstance(choice, str):
        choice = _lookup(choice, argument)
    if inspect.isclass(choice) and issubclass(choice, ConeApproximation):
        choice = choice(level) if choice.has_levels and level else choice()
    if not isinstance(choice, ConeApproximation):
        raise InputError(f"{argument} is {choice!r}, but must be a cone or the name of one")
    if side is not None and choice.side != side:
        names = ", ".join(sorted(o[0].kind.name for o in offers().values() if o[0].kind.side == side))
        raise InputError(f"{argument} is {choice}, an {choice.side} cone. The {side} cones are: {names}")
    return choice


def _lookup(name: str, argument: str) -> type[ConeApproximation]:
    key = name.strip().casefold()
    if key in offers():
        return _sole(offers()[key])
    names = {key: rivals[0].kind.name for key, rivals in sorted(offers().items())}
    nearest = difflib.get_close_matches(key, names, n=1, cutoff=0.4)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    raise InputError(
        f"{argument} is {name!r}, an unknown cone.{hint} The installed cones are: {', '.join(names.values())}"
    )


class Unnamed(str):
    """The name of a cone that stands as a default, which the caller has not asked for."""


DEFAULT_INNER = Unnamed("P+N")


def both_sides(inner: Any, outer: Any, r: Any) -> tuple[ConeApproximation | None, ConeApproximation | None]:
    """The cones that the arguments of `bound` mean."""
    if inner is None and outer is None:
        raise InputError("inner and outer are both None, which leaves nothing to compute")
    return (
        None if inner is None else resolve(inner, r, "inner", "inner"),
        None if outer is None else resolve(outer, r, "outer", "outer"),
    )
