"""The user's names as the words of a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable


def distinct_words(names: Iterable[str], word_of: Callable[[str], str]) -> list[str]:
    """Return a different word for each name.

    A name that is its own word keeps it. Any other whose word is taken gets the suffix _2, _3, and so on.
    """
    pairs = [(name, word_of(name)) for name in names]
    reserved = {name for name, word in pairs if name == word}
    words: dict[str, None] = {}
    suffixes: Counter[str] = Counter()
    for name, stem in pairs:
        word = stem
        while word in words or (word in reserved and word != name):
            suffixes[stem] += 1
            word = f"{stem}_{suffixes[stem] + 1}"
        words[word] = None
    return list(words)
