"""Checks of single arguments, with errors that name the argument and the cause."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .._backend import to_host, why_not_float64
from .findings import Finding, note

MOST_COMPONENTS = 1000
"""The highest rank. The largest published PARAFAC2 models have a few hundred components."""
MOST_REPEATS = 100_000
"""The most starts, splits or inner iterations."""


def check_integer(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {value:,}.")
    return int(value)


def check_number(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == ():
        value = to_host(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, got NaN.")
    return float(value)


def check_non_negative(name: str, value: Any) -> float:
    number = check_number(name, value)
    if number < 0 or math.isinf(number):
        raise ValueError(f"{name} must be finite and non-negative, got {value}.")
    return number


def check_positive(name: str, value: Any) -> float:
    number = check_number(name, value)
    if number <= 0 or math.isinf(number):
        raise ValueError(f"{name} must be finite and positive, got {value}.")
    return number


def check_level(level: Any) -> float:
    if (number := check_positive("level", level)) >= 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.99, got {level!r}.")
    return number


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_matrix(name: str, value: Any) -> np.ndarray:
    """A float64 copy of a finite, real matrix."""
    try:
        array = to_host(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a matrix, but its rows differ in length.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty matrix, got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return np.array(array, dtype=float)


def check_random_state(seed: Any) -> np.random.RandomState:
    """A generator on the host, so that every backend draws the same numbers."""
    if isinstance(seed, np.random.RandomState):
        return seed
    if isinstance(seed, np.random.Generator):
        return np.random.RandomState(seed.integers(2**32))
    if seed is None:
        return tl.check_random_state(None)
    if check_integer("random_state", seed, 0) >= 2**32:
        raise ValueError(f"random_state must be below 2**32, got {seed}.")
    return np.random.RandomState(seed)


def available_dtype(name: str, dtype: np.dtype, parts: Iterable[Any], like: Any) -> np.dtype:
    """`dtype`, or float32 with a warning if like's device has no more and `parts` fit in it."""
    if dtype == np.float32 or (cause := why_not_float64(like)) is None:
        return dtype
    entries = (part.tocoo().data if scipy.sparse.issparse(part) else part for part in parts)
    on_host = (values for values in entries if isinstance(values, np.ndarray))
    peak = max((np.abs(x[np.isfinite(x)]).max(initial=0) for x in on_host), default=0)
    limits = np.finfo(np.float32)
    if peak and not float(limits.tiny / limits.eps) < peak < float(limits.max):
        raise ValueError(f"{name} has entries of size {peak:.0e}, beyond float32, and {cause}")
    note(Finding("single_precision", f"{name} is taken as float32, since {cause}", True))
    return np.dtype(np.float32)
