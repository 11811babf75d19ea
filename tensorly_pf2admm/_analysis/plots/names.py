"""Labels as text that is short enough for a plot."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

_LONGEST = 18
_WORDS = re.compile(r"[^\W_]+|[\W_]")


def text_of(label: Any) -> str:
    """A label as plain text. matplotlib would read what lies between two $ as a formula."""
    return _plain(label).replace("$", r"\$")


def short_names(labels: Sequence[Any], longest: int = _LONGEST) -> list[str]:
    """Long names lose the words that all share at either end, and then their middle."""
    names = list(map(_plain, labels))
    if max(map(len, names)) > longest and len(set(names)) > 1:
        words: Any = [_WORDS.findall(name) for name in names]
        for _ in range(2):
            shared = min(_n_shared(words), min(map(len, words)) - 1)
            words = [word[max(shared, 0) :][::-1] for word in words]
        names = ["".join(word) for word in words]
    if len(set(names)) > 1 and max(map(len, names)) > longest:
        # What is shared may be part of one long word, such as the start of a serial number.
        first = max(_n_shared(names) - longest // 3, 0)
        names = ["…" + name[first:] if first else name for name in names]
    return [text_of(clipped(name, longest)) for name in names]


def clipped(name: str, longest: int) -> str:
    end = (longest - 1) // 2
    return name if len(name) <= longest else f"{name[: longest - 1 - end]}…{name[-end:]}"


def _n_shared(sequences: Sequence[Sequence[str]]) -> int:
    """The length of the beginning that all the sequences share."""
    differ = (k for k, items in enumerate(zip(*sequences, strict=False)) if len(set(items)) > 1)
    return next(differ, min(map(len, sequences)))


def _plain(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_plain, label))
    return f"{label:.5g}" if isinstance(label, float) else str(label)
