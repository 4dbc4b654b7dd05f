"""Pieces that many messages share: suggestions, short lists and places in a table."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

_LONGEST_QUOTE = 60


def quoted(value: object) -> str:
    """A user's text for a message: in quotes, cut short, with control characters spelled out."""
    text = str(value)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 1] + "…")


def listed(things: Iterable[object], *, most: int = 8) -> str:
    """``a, b and c``, or ``a, b and 12 more``."""
    items = list(things)
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def suggest(word: str, options: Iterable[str]) -> str:
    """`` Did you mean 'x'?`` for the option closest to `word`, or nothing if none is close."""
    by_key = {str(option).casefold(): option for option in options}
    key = word.casefold()[:200]
    close = difflib.get_close_matches(key, by_key, n=1, cutoff=0.7) or [
        option
        for option in by_key
        if min(len(option), len(key)) >= 3 and (option.startswith(key) or key.startswith(option))
    ]
    return f" Did you mean {quoted(by_key[close[0]])}?" if close else ""


def as_keyword(text: str) -> str:
    """``Beverton-Holt.`` as ``beverton_holt``."""
    plain = unicodedata.normalize("NFKC", text).casefold().strip().rstrip(".")
    return re.sub(r"[\s–-]+", "_", plain)


def places(labels: ArrayLike, noun: object = None) -> str:
    """``lines 3, 7 and 12``: the rows that have these index labels."""
    found = np.asarray(labels)
    word = noun if noun in ("line", "row", "feature") else "row"
    return f"{word}{'s' if len(found) > 1 else ''} {listed(found.tolist(), most=5)}"
