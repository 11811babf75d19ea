"""A doubt about a result, in a form that both a person and a program can read."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from .._arrays.checks import warn
from .._arrays.public import PickledByPublicName

_ENDINGS = "out_of_iterations", "stalled", "unconverged_fits"
"""The codes whose warning is a `ConvergenceWarning`."""


class ConvergenceWarning(UserWarning, metaclass=PickledByPublicName):
    """The fit ended before it met its tolerances.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = parafac2_aoadmm(simulate(1)[0], 3, n_iter_max=2)
    >>> caught[0].category is ConvergenceWarning, caught[0].message.finding.code
    (True, 'out_of_iterations')
    """


@dataclasses.dataclass(frozen=True)
class Finding(metaclass=PickledByPublicName):
    """One reason to doubt a result. Its warning, if it has one, holds it as `finding`.

    Attributes
    ----------
    code : str
        The kind of doubt. The manual's table of findings lists each, with its cure.
    text : str
    is_warning : bool
        Whether it is grave enough for a warning. If not, it is a remark.
    components : tuple of int
    slices, columns : tuple
        Those that it concerns, by their labels, or by their numbers if they have none.

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, random_state=0)
    >>> _, diagnostics = parafac2_aoadmm(slices, 3, "non_negative", return_diagnostics=True)
    >>> [finding.code for finding in diagnostics.findings if finding.is_warning]
    []
    """

    code: str
    text: str
    is_warning: bool = False
    components: tuple[int, ...] = ()
    slices: tuple[Any, ...] = ()
    columns: tuple[Any, ...] = ()


def warn_of(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.is_warning:
            warning: Any = (ConvergenceWarning if finding.code in _ENDINGS else UserWarning)(
                finding.text
            )
            warning.finding = finding
            warn(warning, type(warning))


def message_of(findings: Iterable[Finding]) -> str:
    return " ".join(finding.text for finding in findings)


def subject(components: Iterable[int]) -> str:
    """The start of a sentence about these components."""
    first, *others = components
    return f"Components {[first, *others]} are" if others else f"Component {first} is"


def listed(labels: Iterable[Any], most: int = 5) -> str:
    names = list(map(repr, labels))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
