"""The losses ``ℓ(x, m)``, which say how far the model m is from an entry x of the data.

A loss gives its values, and the weighted squared error that stands for it near a model. Most
have one *number*, such as Huber's threshold, which is chosen from the data unless the user gives
it. The formulas take the array library as `xp`: `tl` in the solver, and NumPy on the host.
"""

from __future__ import annotations

import copy
from typing import Any, ClassVar, NamedTuple

from .._arrays.checks import check_positive
from .._arrays.value import Value
from .._backend import Tensor

_BACKGROUND_SHARE = 0.1
"""The default background, over the data's mean. No entry then weighs over ten typical ones."""
_FLOOR_SHARE = 0.05
"""The default floor, over the data's mean. A lower one makes the loss so steep near zero that a fit
takes more steps and meets more minima, and a higher one fits more of the small rates as zero."""
_MOSTLY_ZERO = 0.2
"""Counts are mostly zero if at most this share of them is not. It then pays to skip the zeros."""


class Entries(NamedTuple):
    """What a loss is evaluated on. All four broadcast."""

    data: Tensor
    model: Tensor
    weights: Tensor
    number: Tensor
    """The loss's parameter: Huber's threshold, or a background."""


class Loss(Value):
    """The squared loss, and the base of the others."""

    _argument_name: ClassVar[str | None] = None
    """The name of the loss's one number, which is in the data's units."""
    _kernel: ClassVar[str | None] = "squared"
    """The loss's name among the compiled kernels. A new loss needs none."""
    _degree: ClassVar[int] = 2
    """Scaling the data, the model and the number by s scales the loss by s**degree.
    With 0, the data may not be scaled."""
    _deviations: ClassVar[float | None] = None
    """The automatic number, in robust standard deviations of the residuals, if it follows them."""
    _is_non_negative: ClassVar[bool] = False
    """Whether the data and the model must be non-negative."""

    _keeps_weights: ClassVar[bool] = False
    """Whether `_quadratic` changes only the data, so that rows can share their Gram matrices."""

    @property
    def _number(self) -> float | None:
        return getattr(self, self._argument_name) if self._argument_name else 0

    def _with_number(self, number: float) -> Loss:
        return type(self)(number) if self._argument_name else self  # type: ignore[call-arg]

    @staticmethod
    def _margins(xp: Any, data: Tensor) -> Tensor:
        """What is negative at the entries that a loss for non-negative data refuses."""
        return data

    def _check_least(self, least: float, name: str) -> None:
        if self._is_non_negative and least < 0:
            raise ValueError(
                f"loss={self!r} needs non-negative data, but {name} holds {least:.3g}. Pass "
                "counts that are not centred, or use another loss."
            )

    def _for_mean(self, mean: float, density: float = 1) -> Loss:
        """The loss with its number filled in, if the data's mean tells it.

        `density` is the share of the observed entries that are not zero, or 1 if gaps or weights
        would keep a fit from skipping the zeros.
        """
        return self

    @staticmethod
    def _values(xp: Any, at: Entries) -> Tensor:
        """The weighted loss of each entry."""
        residuals = at.data - at.model
        return at.weights * residuals * residuals

    @staticmethod
    def _weights(xp: Any, at: Entries) -> Tensor:
        """The weights of a regression on the data that stands for the loss near the model."""
        return at.weights

    @classmethod
    def _quadratic(cls, xp: Any, at: Entries) -> tuple[Tensor, Tensor]:
        """The squared error ``h (t − m)²`` that a step minimises in place of the loss.

        It has the loss's gradient at the present model, and enough curvature h for the step not
        to overshoot. The results are h and ``h t``, for each entry.
        """
        weights = cls._weights(xp, at)
        return weights, weights * at.data


class Huber(Loss):
    """Squared loss up to a threshold δ and linear beyond it, so that spikes count for little.

    For a residual r it is ``r²`` if ``|r| ≤ δ``, and otherwise ``2 δ |r| − δ²``. With entry
    weights w, the residual is ``√w r``.

    Parameters
    ----------
    threshold : float, optional
        δ. By default, 1.345 robust standard deviations of the fit's residuals.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, random_state=0)
    >>> slices.flat[::53] += 10
    >>> model = parafac2_aoadmm(slices, 3, "non_negative", loss=Huber(), random_state=0)
    >>> factor_match_score(truth, model) > 0.98
    True
    """

    _argument_name = "threshold"
    _kernel = "huber"
    _deviations = 1.345

    def __init__(self, threshold: float | None = None) -> None:
        self.threshold = None if threshold is None else check_positive("threshold", threshold)

    @staticmethod
    def _values(xp: Any, at: Entries) -> Tensor:
        sizes = xp.abs(at.data - at.model) * xp.sqrt(at.weights)
        inner = xp.minimum(sizes, at.number)
        return inner * (2 * sizes - inner)

    @staticmethod
    def _weights(xp: Any, at: Entries) -> Tensor:
        sizes = xp.abs(at.data - at.model) * xp.sqrt(at.weights)
        return at.weights * (at.number / xp.maximum(sizes, at.number))


class _WithBackground(Loss):
    """A loss for non-negative data, which a background keeps finite where the model is zero."""

    _argument_name = "background"
    _is_non_negative = True

    def __init__(self, background: float | None = None) -> None:
        self.background = None if background is None else check_positive("background", background)

    def _for_mean(self, mean: float, density: float = 1) -> Loss:
        return self if self.background else type(self)(_BACKGROUND_SHARE * mean)


class Poisson(_WithBackground):
    """The Poisson deviance, for counts.

    For data x and a model m it is ``2 [(x + b) log((x + b) / (m + b)) − (x − m)]``. Both must be
    non-negative.

    Parameters
    ----------
    background : float, optional
        b, which keeps the loss finite where the model is zero. By default it is a tenth of the
        data's mean, unless 80% or more of the entries are zero and none is missing. Such data gets
        `FlooredPoisson`, which is far faster on it.

    Examples
    --------
    >>> model = None, ([[1.0]], [[2.0], [3.0]], [[1.0]])
    >>> slice_residuals([[[2], [0]]], model, loss=Poisson(1)).round(3)  # 2 (3 − log 4)
    array([3.227])
    """

    _kernel = "poisson"
    _degree = 1

    def _for_mean(self, mean: float, density: float = 1) -> Loss:
        if self.background is None and density <= _MOSTLY_ZERO:
            return FlooredPoisson()._for_mean(mean)
        return super()._for_mean(mean)

    @staticmethod
    def _values(xp: Any, at: Entries) -> Tensor:
        # ADMM's iterates can be slightly negative. There the loss goes on as a parabola.
        above = _above_zero(xp, at.model)
        below, level = at.model - above, above + at.number
        ratios = (at.data + at.number) / level
        deviance = 2 * level * (ratios * xp.log(ratios) - (ratios - 1))
        return at.weights * (deviance + below * (below * ratios - 2 * at.data) / at.number)

    @staticmethod
    def _weights(xp: Any, at: Entries) -> Tensor:
        return at.weights / (_above_zero(xp, at.model) + at.number)

    @classmethod
    def _quadratic(cls, xp: Any, at: Entries) -> tuple[Tensor, Tensor]:
        # A step takes the larger of the expected and the actual curvature, or it would overshoot.
        above = _above_zero(xp, at.model)
        level = above + at.number
        expected = at.weights / level
        curvature = expected * (xp.maximum(at.data + at.number, level) / level)
        return curvature, curvature * above + expected * (at.data - above)


class FlooredPoisson(Poisson):
    """The Poisson deviance without a background, whose time follows the non-zeros.

    For data x and a model m it is ``2 [x log(x / m) − (x − m)]``, so a zero costs ``2 m``. Where
    the model of a count is under the floor, the loss goes on as a parabola, and so stays finite.
    ``loss="poisson"`` chooses this form if 80% or more of the entries are zero and none is missing.

    Parameters
    ----------
    floor : float, optional
        By default, a twentieth of the data's mean. A rate under about half its floor is fitted as
        zero. So that no row or column with a count is lost, one whose total is under the average
        has its floor lowered in proportion.

    Examples
    --------
    >>> model = None, ([[1.0]], [[2.0], [3.0]], [[1.0]])
    >>> slice_residuals([[[2], [0]]], model, loss=FlooredPoisson())  # 0 + 2 · 3
    array([6.])
    """

    _argument_name = "floor"
    background = 0.0

    def __init__(self, floor: float | None = None) -> None:
        self.floor = None if floor is None else check_positive("floor", floor)

    def _for_mean(self, mean: float, density: float = 1) -> Loss:
        return self if self.floor else type(self)(_FLOOR_SHARE * mean)

    @staticmethod
    def _floor_shares(xp: Any, totals: Tensor, average: Any) -> Tensor:
        """The factors by which rows, or columns, with these total counts lower their floor."""
        return xp.where((totals > 0) & (totals < average), totals, average) / average

    @staticmethod
    def _values(xp: Any, at: Entries) -> Tensor:
        level, top = xp.maximum(at.model, at.number), xp.maximum(at.data, at.number)
        at_level = 2 * (level - top - at.data * xp.log(level / top))
        # The parabola has the loss's slope at the floor, and is 0 at any data under the floor.
        below = at.model - level
        parabola = below * (below * top / at.number + 2 * (at.number - at.data))
        of_counts = at_level + (parabola + (top - at.data) * (top - at.data)) / at.number
        return at.weights * xp.where(at.data > 0, of_counts, 2 * at.model)

    @staticmethod
    def _weights(xp: Any, at: Entries) -> Tensor:
        return at.weights / xp.maximum(at.model, at.number)

    @classmethod
    def _quadratic(cls, xp: Any, at: Entries) -> tuple[Tensor, Tensor]:
        # As with a background, a step takes the larger of the expected and the actual curvature.
        level = xp.maximum(at.model, at.number)
        expected = at.weights / level
        curvature = expected * (xp.maximum(at.data, level) / level)
        of_counts = curvature * level + expected * (at.data - level)
        return curvature, xp.where(at.data > 0, of_counts, curvature * at.model - at.weights)


class Bernoulli(_WithBackground):
    """The Bernoulli deviance, for data of zeros and ones.

    The model m must be non-negative. With a small background b, ``m + b`` is the odds of a one,
    so its probability is ``(m + b) / (1 + m + b)``. The loss of an entry x is
    ``2 [log(1 + m + b) − x log(m + b)]``.

    Parameters
    ----------
    background : float, optional
        b, which keeps the loss finite where the model is zero. By default, a tenth of the
        data's mean.

    Examples
    --------
    >>> odds = tl.tensor([[0.9], [2.9]])
    >>> model = None, ([[1.0]], odds, [[1.0]])
    >>> slice_residuals([[[1], [0]]], model, loss=Bernoulli(0.1)).round(3)  # −2 log(1/2 · 1/4)
    array([4.159])
    """

    _degree = 0

    @staticmethod
    def _margins(xp: Any, data: Tensor) -> Tensor:
        return -xp.abs(data * (1 - data))

    def _check_least(self, least: float, name: str) -> None:
        if least < 0:
            raise ValueError(
                f"loss={self!r} needs data of 0 and 1, but {name} holds other values. Use "
                "loss='poisson' for counts."
            )

    @staticmethod
    def _values(xp: Any, at: Entries) -> Tensor:
        # ADMM's iterates can be slightly negative. There the loss goes on as a parabola.
        above = _above_zero(xp, at.model)
        below, odds = at.model - above, above + at.number
        slope, curvature = _bernoulli_derivatives(at.data, odds)
        inside = xp.log(1 + odds) - at.data * xp.log(odds)
        return at.weights * (2 * inside + below * (2 * slope + below * curvature))

    @staticmethod
    def _weights(xp: Any, at: Entries) -> Tensor:
        odds = _above_zero(xp, at.model) + at.number
        return at.weights / (odds * (1 + odds))

    @classmethod
    def _quadratic(cls, xp: Any, at: Entries) -> tuple[Tensor, Tensor]:
        above = _above_zero(xp, at.model)
        slope, curvature = _bernoulli_derivatives(at.data, above + at.number)
        return at.weights * curvature, at.weights * (curvature * above - slope)


def _bernoulli_derivatives(data: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
    """Half the deviance's slope, and the larger of its expected and actual curvature."""
    expected = 1 / (odds * (1 + odds) * (1 + odds))
    return 1 / (1 + odds) - data / odds, expected * (1 + data * (1 + 1 / odds))


def _above_zero(xp: Any, values: Tensor) -> Tensor:
    """``max(values, 0)``, in a form that every backend takes."""
    return (values + xp.abs(values)) / 2


class Censored(Loss):
    """Squared loss for a detector that saturates, or for values under a limit of detection.

    An entry at or beyond a limit says only that the truth is beyond it too. It costs its squared
    distance from the limit where the model is on the other side, and otherwise nothing.

    Parameters
    ----------
    lower, upper : float, array, or sequence or dict of matrices, optional
        They broadcast like `entry_weights`, and are matched by their labels. NaN is no limit.

    Examples
    --------
    >>> model = None, ([[1.0]], [[9.0], [3.0], [1.0]], [[1.0]])
    >>> slice_residuals([[[5], [5], [2]]], model, loss=Censored(upper=5)).round(9)  # 0 + 4 + 1
    array([5.])
    """

    _keeps_weights = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        if lower is None and upper is None:
            raise ValueError("Censored needs a lower or an upper limit.")
        self.lower, self.upper = copy.deepcopy(lower), copy.deepcopy(upper)

    # Here the entries' `number` is their side: 1 at the upper limit, -1 at the lower, or else 0.

    @staticmethod
    def _values(xp: Any, at: Entries) -> Tensor:
        residuals = _censored_residuals(xp, at)
        return at.weights * residuals * residuals

    @classmethod
    def _quadratic(cls, xp: Any, at: Entries) -> tuple[Tensor, Tensor]:
        # The model fills in the entries that it already places beyond their limit.
        return at.weights, at.weights * (at.model + _censored_residuals(xp, at))


def _censored_residuals(xp: Any, at: Entries) -> Tensor:
    residuals = at.data - at.model
    return residuals + at.number * _above_zero(xp, -at.number * residuals)


_BY_NAME = {"squared": Loss, "huber": Huber, "poisson": Poisson, "bernoulli": Bernoulli}


def parse_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise TypeError(f"loss is the class {loss.__name__}: write {loss.__name__}().")
    if not isinstance(loss, str) or loss not in _BY_NAME:
        raise (ValueError if isinstance(loss, str) else TypeError)(
            f"loss must be {', '.join(map(repr, _BY_NAME))}, Huber(...), Poisson(...), "
            f"Bernoulli(...) or Censored(...), got {loss!r}."
        )
    return _BY_NAME[loss]()


def as_public(loss: Loss) -> Loss | str:
    return "squared" if type(loss) is Loss else loss
