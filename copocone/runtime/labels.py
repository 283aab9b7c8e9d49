"""Matching the labels of pandas objects, without importing pandas."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable
from typing import Any

from copocone.errors import InputError


class Labels:
    """The labels of one set of things, such as the variables, which several arguments run over.

    The first labelled argument fixes the order, and each method returns its argument in that order. What is not from
    pandas is returned as it is. pandas's default labels 0, 1, 2, ... give way to any others, by position.
    """

    def __init__(self, known: Iterable[Any] | None = None, source: str = "") -> None:
        self._labels = None if known is None else list(known)
        self._source = source
        #: Whether an argument has been reordered, so that even default labels are labels.
        self._has_reordered = False

    @property
    def names(self) -> list[Any] | None:
        """The labels, or None if there are only default ones."""
        if self._labels is None or _is_default(self._labels):
            return None
        _check_distinct(self._labels, self._source)
        return self._labels

    def square(self, value: Any, name: str) -> Any:
        """Match both axes of a matrix."""
        is_square = _is_pandas(value) and value.ndim == 2 and value.shape[0] == value.shape[1]
        return self.columns(self.rows(value, name), name) if is_square else value

    def rows(self, value: Any, name: str) -> Any:
        """Match the rows of a matrix. A Series is one row, and has no label for it."""
        return self._matched(value, 0, f"the rows of {name}") if _is_pandas(value) and value.ndim == 2 else value

    def columns(self, value: Any, name: str) -> Any:
        """Match the columns of a matrix, or the entries of a Series that stands for one row."""
        if _is_pandas(value) and value.ndim == 2:
            return self._matched(value, 1, f"the columns of {name}")
        return self.vector(value, name)

    def vector(self, value: Any, name: str) -> Any:
        """Match a Series, or a DataFrame of one row or one column."""
        if not _is_pandas(value):
            return value
        is_row = value.ndim == 2 and value.shape[0] == 1 and value.shape[1] > 1
        return self._matched(value, int(is_row), f"the entries of {name}")

    def _matched(self, value: Any, axis: int, place: str) -> Any:
        labels = value.axes[axis].tolist()
        if labels == self._labels:
            return value
        if self._labels is not None and (order := _order(labels, self._labels)) is not None:
            self._has_reordered |= not _is_default(order)
            return value.take(order, axis=axis)
        if self._labels is not None and _is_default(labels):
            return value
        if self._labels is None or (_is_default(self._labels) and not self._has_reordered):
            self._labels = labels
            self._source = place
            return value
        _check_distinct(self._labels, self._source)
        _check_distinct(labels, place)
        raise InputError(
            f"the labels do not match: {_difference(labels, place, self._labels, self._source)}. "
            "To match by position, pass .to_numpy()"
        )


def distinct_names(labels: Iterable[Any]) -> list[str]:
    """Return a different text for each label. One that would repeat an earlier one gets primes."""
    names: dict[str, None] = {}
    for name in map(str, labels):
        while name in names:
            name += "'"
        names[name] = None
    return list(names)


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _is_default(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def _order(labels: list[Any], wanted: list[Any]) -> list[int] | None:
    """Return the position of each wanted label, or None unless the two lists hold the same distinct labels.

    Labels also match as text, since a CSV file gives numbers for the rows and their digits for the columns.
    """
    for have, want in ((labels, wanted), (list(map(str, labels)), list(map(str, wanted)))):
        positions = {label: k for k, label in enumerate(have)}
        if len(have) == len(want) == len(positions) and positions.keys() == set(want):
            return [positions[label] for label in want]
    return None


def _check_distinct(labels: list[Any], place: str) -> None:
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise InputError(f"{place} have the label {label!r} {count} times, but each needs a label of its own")


def _difference(first: list[Any], first_place: str, second: list[Any], second_place: str) -> str:
    others = set(second)
    for label in first:
        if label not in others:
            return f"{label!r} is among {first_place}, but not among {second_place}"
    return _difference(second, second_place, first, first_place)
