"""Each compound once, from windows that overlap."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.optimize

from ._compounds import Compound
from ._windows import Span

_SAME_PLACE, _SAME_SPECTRUM = 1.0, 0.9
"""Two windows have found one compound within so many deviations, and from this cosine."""


def chosen(spans: list[Span], found: list[list[Compound]]) -> list[tuple[int, Compound]]:
    """The compounds for the table in order of time, each with the number of its window.

    A window answers for the compounds in its core. Two windows may place a compound on different
    sides of the border between their cores, which would lose it or count it twice. So where both
    have found it, and it is in or at either core, the window that sees more of it has it.
    """

    def beyond_core(w: int, compound: Compound) -> float:
        return max(spans[w].core[0] - compound.position, compound.position - spans[w].core[1])

    def room(w: int, compound: Compound) -> float:
        return min(compound.position - spans[w].start, spans[w].end - compound.position)

    kept = {
        (w, k) for w, own in enumerate(found) for k, c in enumerate(own) if beyond_core(w, c) < 0
    }
    beaten = set()
    for v, w in itertools.combinations(range(len(spans)), 2):
        if spans[v].end > spans[w].start and spans[w].end > spans[v].start:
            for j, k in _matches(found[v], found[w]):
                both = sorted([(v, j), (w, k)], key=lambda at: room(at[0], found[at[0]][at[1]]))
                if min(beyond_core(v, found[v][j]), beyond_core(w, found[w][k])) < _SAME_PLACE:
                    beaten.add(both[0])
                    kept.add(both[1])
    listed = [(w, found[w][k]) for w, k in sorted(kept - beaten)]
    return sorted(listed, key=lambda item: item[1].position)


def _matches(first: list[Compound], second: list[Compound]) -> list[tuple[int, int]]:
    if not first or not second:
        return []
    spectra = [
        np.array([c.spectrum / np.linalg.norm(c.spectrum) for c in own]) for own in (first, second)
    ]
    cosines = spectra[0] @ spectra[1].T
    distances = np.abs(np.subtract.outer([c.position for c in first], [c.position for c in second]))
    is_match = (cosines > _SAME_SPECTRUM) & (distances < _SAME_PLACE)
    pairs = scipy.optimize.linear_sum_assignment(is_match * cosines, maximize=True)
    return [(j, k) for j, k in zip(*pairs, strict=True) if is_match[j, k]]
