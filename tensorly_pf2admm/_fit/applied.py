"""The constraints that a fit applies: the user's, adapted to the solver, and the scale rule's.

A penalty on one mode could be evaded by shrinking that mode and growing another. The *scale rule*
prevents it, by a ball ``‖column‖ ≤ 1`` on the modes that could grow (`constraints/_scale_rule.py`).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._arrays.findings import Finding
from .._arrays.layout import Layout, Stack
from .._backend import Tensor, compiled, is_sharded, to_host
from .._inputs.arrangement import Arranged
from .._inputs.init import HostModel
from .._inputs.options import Options
from .._slices import LowRank
from .._solver.problem import Mode
from ..constraints import Constraint, Known, L2Ball, RankOne, Unimodal
from ..constraints._base import Placed
from ..constraints._custom import Adapted, is_custom
from ..constraints._fusion import traits_of
from ..constraints._scale_rule import ball_on, check_ball_fits, needing_a_ball
from ..constraints._side_data.penalty import TablePenalty

_OFTEN = 0.45
"""Noise about a positive signal leaves a smaller share of the entries negative."""
_LEAST_ENERGY = 0.02
"""Negative entries with a smaller share of the data's squared norm hardly harm a fit."""
_ROUNDING = 1e-5
"""Data is centred if its sum is under this share of the sum of its negative entries."""
_NEARLY_ZERO = 1e-3
"""An earlier fit meets its constraints only roughly, so this share of a column's norm is zero."""


class Applied(NamedTuple):
    shown: dict[int, tuple[Constraint, ...]]
    """Each mode's constraints as the user should see them."""
    placed: list[list[Placed]]
    """The same as the solver takes them."""
    added_balls: dict[int, tuple[int, ...]]
    """The components on which the scale rule has put a ball, for each mode that needed one."""

    @classmethod
    def of(
        cls,
        options: Options,
        lengths: Sequence[list[int]],
        like: Tensor,
        balls: dict[int, tuple[int, ...]] | None,
    ) -> Applied:
        """`lengths` are those of each mode's matrices. New slices get the learnt `balls`."""
        shown: dict[int, tuple[Constraint, ...]] = dict.fromkeys(range(3), ())
        active: list[list[Placed]] = [[], [], []]
        for mode, constraints in enumerate(options.constraints):
            for matched, given in zip(constraints, options.given_constraints[mode], strict=True):
                placed = [
                    Placed(
                        Adapted(c, lengths[mode], len(components), like) if is_custom(c) else c,
                        components,
                    )
                    for c, components in matched._placed_on(tuple(range(options.rank)))
                ]
                if mode in options.fixed_modes:
                    placed = [part for part in placed if not traits_of(part.constraint).hard]
                shown[mode] += (given,) * bool(placed)
                active[mode] += [part for part in placed if not part.constraint._is_idle]
            _check_known_signs(active[mode], mode)
        if balls is None:
            balls = needing_a_ball(active, options.fixed_modes, options.rank)
        for mode, components in balls.items():
            check_ball_fits(active[mode], components, mode, max(lengths[mode]))
            shown[mode] += (ball_on(components, options.rank),)
            active[mode].append(Placed(L2Ball(1), components))
        return cls(shown, active, balls).with_tables(options.side_penalties)

    def with_tables(self, penalties: Sequence[tuple[int, Placed]]) -> Applied:
        """The constraints with these penalties of side data, in the place of any earlier ones."""
        placed = [
            [p for p in on if not isinstance(p.constraint, TablePenalty)] for on in self.placed
        ]
        for mode, (penalty, components) in penalties:
            # Where only the table decides a column's sign, a start has to be turned to suit it.
            is_sign_free = not _non_negative_components(placed[mode]) >= set(components)
            if isinstance(penalty, TablePenalty) and penalty.traits.signed and is_sign_free:
                penalty = TablePenalty(penalty.table, penalty.traits._replace(has_places=True))
            placed[mode].append(Placed(penalty, components))
        return self._replace(placed=placed)

    @property
    def has_penalties(self) -> bool:
        return any(not traits_of(c).hard for mode in self.placed for c, _ in mode)

    @property
    def has_custom(self) -> bool:
        return any(isinstance(c, Adapted) for mode in self.placed for c, _ in mode)

    def can_lose_end_rows(self) -> bool:
        """Whether mode 1's constraints mean the same without the rows at a slice's ends."""
        non_negative = _non_negative_components(self.placed[1])

        def holds_rows(constraint: Constraint, components: tuple[int, ...]) -> bool:
            traits = traits_of(constraint)
            # Zeros at the ends of a non-negative peak leave it a peak.
            is_peak = type(constraint) is Unimodal and non_negative >= set(components)
            return traits.has_places or (traits.ties_rows and not is_peak)

        return not any(holds_rows(*placed) for placed in self.placed[1])

    def infers_columns(self, rank: int) -> bool:
        """Whether the other entries of outer products tell those of a column never observed."""
        tied = (components for c, components in self.placed[2] if isinstance(c, RankOne))
        return len(set().union(*tied)) == rank

    def modes(
        self, options: Options, layouts: Sequence[Layout], like: Tensor, holds_blueprint: bool
    ) -> list[Mode]:
        return [
            Mode.build(
                layouts[i],
                self.placed[i],
                options.rank,
                like,
                fixed=i in options.fixed_modes,
                evolves=i == 1,
                holds_blueprint=i == 1 and holds_blueprint,
            )
            for i in range(3)
        ]


def check_model_is_non_negative(modes: Sequence[Mode], options: Options) -> None:
    """Refuse a model that could turn negative, for a loss that needs it not to."""
    needs = f"loss={options.loss!r} needs a non-negative model, but"
    if free := [i for i, mode in enumerate(modes) if not (mode.fixed or mode.is_non_negative)]:
        raise ValueError(
            f'{needs} constraints leave modes {free} free to be negative. Add "non_negative" to '
            'each, or pass constraints="non_negative".'
        )
    for i in options.fixed_modes:
        init = options.init
        assert isinstance(init, HostModel)
        factor = [init.scores, np.concatenate(init.evolving), init.factors[2]][i]
        if (factor < -_NEARLY_ZERO * np.linalg.norm(factor, axis=0)).any():
            raise ValueError(f"{needs} mode {i} is fixed, and init has negative entries in it.")


def _non_negative_components(placed: list[Placed]) -> set[int]:
    return {r for c, components in placed if traits_of(c).non_negative for r in components}


def _check_known_signs(placed: list[Placed], mode: int) -> None:
    for known, components in placed:
        if isinstance(known, Known):
            is_negative = (np.concatenate(known._matrices) < 0).any(axis=0)
            if both := _non_negative_components(placed) & set(
                np.array(components)[is_negative].tolist()
            ):
                raise ValueError(
                    f"constraints: Known has negative values for component {min(both)} of mode "
                    f"{mode}, which must also be non-negative."
                )


def negative_data(data: Arranged, low_rank: LowRank) -> Iterator[Finding]:
    """Whether what is fitted is too negative for a non-negative model, given its share of noise."""
    noise_share, is_centred = (
        low_rank.squared_error / low_rank.squared_norm,
        data.labels.record.means is not None,
    )
    # The entries go to the host only if so many are negative that there may be something to find.
    n_negative = to_host(_n_negative(data.values)) if data.values else np.inf
    if is_sharded(data.like) or (n_negative < _OFTEN * low_rank.n_observed and not is_centred):
        return
    matrices, hidden = (
        data.layout.ordered(list(map(to_host, stack.blocks))) if stack else []
        for stack in (data.values, data.mask)
    )
    matrices = matrices or [matrix.data for matrix in data.sparse or ()]
    sums = np.zeros(6)
    for i, x in enumerate(matrices if any((x < 0).any() for x in matrices) else ()):
        is_seen = np.isfinite(x) & (x != 0) & (~hidden[i] if hidden else True)
        if data.weights and not data.sparse:
            is_seen[: data.layout.lengths[i]] &= data.weights[i] > 0
        x = x[is_seen].astype(float)
        below = x[x < 0]
        sums += len(below), len(x), below @ below, x @ x, -below.sum(), x.sum()
    n_below, count, squares_below, squares, below_sum, total = sums
    # Noise about a positive signal leaves few entries negative, or has little energy.
    is_common = (
        n_below > _OFTEN * count and squares_below > max(_LEAST_ENERGY, 2 * noise_share) * squares
    )
    if is_common or abs(total) < _ROUNDING * below_sum or is_centred:
        text = (
            "The data is negative by more than its noise, but all modes are non-negative, so the "
            "model cannot follow it. Undo any centring, subtract a negative baseline, or free "
            'modes 1 and 2 by constraints={0: "non_negative"}.'
        )
        yield Finding("negative_data", text, is_warning=True)


@compiled
def _n_negative(values: Stack) -> Tensor:
    return sum(tl.sum(block < 0) for block in values.blocks)
