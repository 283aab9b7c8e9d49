"""The files of a `bound` command: those it reads, and those it writes."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from copocone.errors import InputError
from copocone.runtime.saving import check_writable

# In a folder, these are the solutions and notes that come with instances.
NOT_INSTANCES = (".sln", ".sol", ".md", ".pdf", ".png")
NOTES = ("readme", "license", "licence")


def instances(names: Iterable[str], outputs: Iterable[str | None]) -> list[str]:
    """The files named, and those in the folders named, apart from the command's own outputs."""
    own, found = [Path(os.path.realpath(output)) for output in outputs if output], []
    for name in names:
        if not os.path.isdir(name):
            found.append(name)
            continue
        inside = [
            str(path)
            for path in sorted(Path(name).rglob("*"))
            if path.is_file()
            and not any(part.startswith(".") for part in path.relative_to(name).parts)
            and path.suffix.lower() not in NOT_INSTANCES
            and not path.name.lower().startswith(NOTES)
            and not any(path.resolve().is_relative_to(output) for output in own if output != Path(name).resolve())
        ]
        if not inside:
            raise InputError(f"the folder {name!r} holds no instance")
        found += inside
    return found


def check_apart(outputs: Iterable[str | None]) -> None:
    for place, count in Counter(os.path.realpath(output) for output in outputs if output).most_common(1):
        if count > 1:
            raise InputError(f"{count} outputs would be written to {place!r}: give each its own name")


def destinations(out: str | None, files: Sequence[str], suffix: str) -> dict[str, str]:
    """Where each file's certificate, plot or solution goes. For several files, `out` is a folder."""
    if not out:
        return {}
    if len(set(files)) == 1 and not os.path.isdir(out):
        places = {files[0]: out}
    else:
        places = {file: os.path.join(out, os.path.basename(file) + suffix) for file in files}
        for place, count in Counter(places.values()).most_common(1):
            if count > 1:
                raise InputError(f"{count} files of one name would all be written to {place!r}")
        if not os.path.isdir(out) and Path(out).suffix:
            raise InputError(f"for several files, {out!r} must be a folder")
        os.makedirs(out, exist_ok=True)
    for place in places.values():
        check_writable(place, sparing=files)
    return places
