"""The arguments that can be checked without the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._arrays.checks import (
    MOST_COMPONENTS,
    MOST_REPEATS,
    check_flag,
    check_integer,
    check_non_negative,
    check_random_state,
)
from .._arrays.labels import Labels, Matcher
from .._slices.losses import Loss, parse_loss
from ..constraints._base import Placed
from ..constraints._resolve import PerMode, matched_to, parse_constraints, parse_mode
from .init import STRATEGIES, HostModel, read_model


@dataclasses.dataclass(frozen=True)
class Options:
    rank: int
    constraints: PerMode
    """As the solver takes them: once `matched_to` the data, in its order and without labels."""
    given_constraints: PerMode
    loss: Loss
    coupling: Any
    """As given. `_fit.couplings` checks it, and knows what it means."""
    n_iter_max: int
    tol: float
    feasibility_tol: float
    n_iter_inner: int
    init: str | HostModel
    n_init: int
    rng: np.random.RandomState
    fixed_modes: frozenset[int]
    normalize_factors: bool
    verbose: bool
    callback: Callable[[Any], Any] | None
    related: np.ndarray | None = None
    """The solver's unit loadings from another fit of the same data, which shorten the search."""
    side_penalties: tuple[tuple[int, Placed], ...] = ()
    """The mode and the penalty of each table of side data, once its weight is known."""

    @classmethod
    def check(cls, **given: Any) -> Options:
        init, fixed_modes, callback = given["init"], given["fixed_modes"], given["callback"]
        if isinstance(init, str) and init not in STRATEGIES:
            raise ValueError(
                f"init must be {', '.join(map(repr, STRATEGIES))}, a Parafac2Tensor or a "
                f"CPTensor, got {init!r}."
            )
        if not isinstance(fixed_modes, Iterable):
            fixed_modes = [] if fixed_modes is None else [fixed_modes]
        fixed_modes = frozenset(parse_mode(mode, "fixed_modes") for mode in fixed_modes)
        if fixed_modes and isinstance(init, str):
            raise ValueError(f"fixed_modes needs a decomposition as init, got init={init!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function or None, got {callback!r}.")
        constraints = parse_constraints(given["constraints"])
        return cls(
            rank=check_integer("rank", given["rank"], 1, MOST_COMPONENTS),
            constraints=constraints,
            given_constraints=constraints,
            loss=parse_loss(given["loss"]),
            coupling=given["coupling"],
            n_iter_max=check_integer("n_iter_max", given["n_iter_max"], 1),
            tol=check_non_negative("tol", given["tol"]),
            feasibility_tol=check_non_negative("feasibility_tol", given["feasibility_tol"]),
            n_iter_inner=check_integer("n_iter_inner", given["n_iter_inner"], 1, MOST_REPEATS),
            init=init if isinstance(init, str) else read_model(init, "init"),
            n_init=check_integer("n_init", given["n_init"], 1, MOST_REPEATS),
            rng=check_random_state(given["random_state"]),
            fixed_modes=fixed_modes,
            normalize_factors=check_flag("normalize_factors", given["normalize_factors"]),
            verbose=bool(given["verbose"]),
            callback=callback,
        )

    @property
    def init_labels(self) -> Labels | None:
        return None if isinstance(self.init, str) else self.init.labels

    def matched_to(self, data: Labels) -> Options:
        """The options with everything that carries labels put in the data's order."""
        init = self.init
        if not isinstance(init, str):
            # With only mode 2 fixed, init may describe other slices, and then only its C counts.
            labels, only_c = init.labels, self.fixed_modes == {2}
            modes = (2,) if only_c and not labels.describes(data) else (0, 1, 2)
            init = init.matched_to(data, Matcher("init"), modes)
        constraints = matched_to(self.given_constraints, data)
        return dataclasses.replace(self, init=init, constraints=constraints)
