"""How far the model is from an entry of the data.

The formulas take the array library as `xp`, so that they serve the host too.
"""

from __future__ import annotations

import copy
from typing import Any, ClassVar, NamedTuple

from .._arrays.checks import check_positive
from .._arrays.value import Value
from .._backend import Tensor

_BACKGROUND_SHARE = 0.1
"""The default background, over the data's mean. No entry then weighs over ten typical ones."""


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

    def _for_mean(self, mean: float) -> Loss:
        """The loss with its number filled in, if the data's mean tells it."""
        return self

    @staticmethod
    def _values(xp: Any, at: Entries) -> Tensor:
        residuals = at.data - at.model
        return at.weights * residuals * residuals

    @staticmethod
    def _weights(xp: Any, at: Entries) -> Tensor:
        """The weights of a regression on the data that stands for the loss near the model."""
        return at.weights

    @classmethod
    def _quadratic(cls, xp: Any, at: Entries) -> tuple[Tensor, Tensor]:
        """A squared error with the loss's gradient that is safe to step by.

        It is given by its weights, and by its data times them.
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

    def _for_mean(self, mean: float) -> Loss:
        return self if self.background else type(self)(_BACKGROUND_SHARE * mean)


class Poisson(_WithBackground):
    """The Poisson deviance, for counts.

    For data x and a model m it is ``2 [(x + b) log((x + b) / (m + b)) − (x − m)]``. Both must be
    non-negative.

    Parameters
    ----------
    background : float, optional
        b, which keeps the loss finite where the model is zero. By default, a tenth of the
        data's mean.

    Examples
    --------
    >>> model = None, ([[1.0]], [[2.0], [3.0]], [[1.0]])
    >>> slice_residuals([[[2], [0]]], model, loss=Poisson(1)).round(3)  # 2 (3 − log 4)
    array([3.227])
    """

    _kernel = "poisson"
    _degree = 1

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
