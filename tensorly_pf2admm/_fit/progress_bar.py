"""The progress bar. tqdm is imported only when one is drawn."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from .._backend.kernels.compiling import watching_compilation

_COMPILING = "compiling kernels, on first use only"


@contextlib.contextmanager
def progress_bar(wanted: bool, total: int | None, description: str) -> Iterator[Any]:
    """A tqdm bar, or None if none is wanted."""
    if not wanted:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=description) as bar:
        # The first fit on a machine spends some ten seconds in Numba, and would seem to hang.
        def show(is_compiling: bool) -> None:
            bar.set_description(f"{description} ({_COMPILING})" if is_compiling else description)

        with watching_compilation(show):
            yield bar


def say_below_bar(wanted: bool, text: str) -> None:
    if wanted and text:
        print(text, file=sys.stderr)
