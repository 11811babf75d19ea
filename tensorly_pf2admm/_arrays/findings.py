"""A doubt about a result, and the one route by which every doubt reaches the user.

Code that meets a doubt on its way, as in reading the data, calls `note`. A function whose result
has `findings` reads within `collecting`, puts what was noted into its result, and ends with
`warn_of` those findings. So a call warns of exactly its result's findings that have `is_warning`.

A message gives the findings by one rule: warnings come before remarks, and within each of the two
a possible cause comes before its effects. `warnings_first` sees to the first half. For the second,
a function lists its findings about the data first, then how its fits ended, and then the result.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import inspect
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from .public import PickledByPublicName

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
        What is wrong, and what to do about it. The wording may change between releases.
    is_warning : bool
        Whether it is grave enough for a warning. If not, it is a remark.
    components : tuple of int
        The numbers of the components that it concerns.
    slices, columns : tuple
        The slices and columns that it concerns, by their labels, or else by their numbers.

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

    def warn(self) -> None:
        """Raise this finding's warning, if it is grave enough to have one."""
        warn_of([self])


_WITHHELD: contextvars.ContextVar[list[Finding] | None] = contextvars.ContextVar(
    "withheld", default=None
)
"""The list of the innermost `withhold_warnings` block, or None outside any."""
_NOTED: contextvars.ContextVar[list[Finding] | None] = contextvars.ContextVar("noted", default=None)
"""The list of the innermost `collecting` block, or None outside any."""


@contextlib.contextmanager
def collecting() -> Iterator[list[Finding]]:
    """The list that holds whatever is noted within this block."""
    noted: list[Finding] = []
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)


@contextlib.contextmanager
def withhold_warnings() -> Iterator[list[Finding]]:
    """Collect this package's warnings as findings within a block, in place of raising them.

    Unlike `warnings.catch_warnings`, this affects only the thread that enters it. So it is safe in
    jobs that run side by side, each of which reports its own doubts.

    Yields
    ------
    list of Finding
        It gains a finding for each warning that was withheld.

    Examples
    --------
    >>> with withhold_warnings() as findings:
    ...     model = parafac2_aoadmm(simulate(1)[0], 3, n_iter_max=2)
    >>> findings[0].code
    'out_of_iterations'
    """
    withheld: list[Finding] = []
    token = _WITHHELD.set(withheld)
    try:
        yield withheld
    finally:
        _WITHHELD.reset(token)


def note(*findings: Finding) -> None:
    """Keep these for the call's result. If that has no place for findings, warn of them now."""
    if (noted := _NOTED.get()) is None:
        warn_of(findings)
    else:
        noted += [finding for finding in findings if finding not in noted]


def warn_of(findings: Iterable[Finding]) -> None:
    """Warn of the grave findings at the caller's line, however deep in the package this is."""
    if (withheld := _WITHHELD.get()) is not None:
        withheld += [finding for finding in findings if finding.is_warning]
        return
    # The warning's stack level is that of the first frame outside this package.
    package, level, frame = __name__.rsplit(".", 2)[0], 1, inspect.currentframe()
    while frame is not None and f"{frame.f_globals.get('__name__')}.".startswith(f"{package}."):
        level, frame = level + 1, frame.f_back
    for finding in findings:
        if finding.is_warning:
            category = ConvergenceWarning if finding.code in _ENDINGS else UserWarning
            warning: Any = category(finding.text)
            warning.finding = finding
            warnings.warn(warning, stacklevel=level)


def warnings_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The warnings and then the remarks, each in the order given."""
    return tuple(sorted(findings, key=lambda finding: not finding.is_warning))


def message_of(findings: Iterable[Finding]) -> str:
    """The findings' texts as one paragraph, which leads with the one that matters most."""
    return " ".join(finding.text for finding in warnings_first(findings))


def subject(components: Iterable[int]) -> str:
    """The start of a sentence about these components."""
    first, *others = components
    return f"Components {[first, *others]} are" if others else f"Component {first} is"


def listed(labels: Iterable[Any], most: int = 5) -> str:
    """The first `most` labels for use in a sentence, with a count of the rest."""
    names = list(map(repr, labels))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
