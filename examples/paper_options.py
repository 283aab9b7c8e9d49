"""The options and the output that the scripts for the papers share."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path


def parse(description: str | None, argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="use few and small instances")
    parser.add_argument("--output", type=Path, default=Path(), metavar="FOLDER", help="where the pictures go")
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(map(str, row)), "|")
    for row in rows:
        print("|", " | ".join(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)
