"""A result as a table in a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterable


def html_table(rows: Iterable[tuple[object, object]]) -> str:
    """Return a table of names and values, in which nothing is taken for HTML or for a formula."""
    cells = (
        f"<tr><th>{_text(name)}</th><td style='text-align:left;white-space:pre-wrap'>{_text(value)}</td></tr>"
        for name, value in rows
    )
    return f"<table class='tex2jax_ignore mathjax_ignore'>{''.join(cells)}</table>"


def _text(value: object) -> str:
    # Not every notebook heeds the table's classes, but none finds a formula whose delimiters are in other elements.
    return html.escape(str(value)).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")
