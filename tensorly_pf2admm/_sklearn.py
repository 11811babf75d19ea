"""scikit-learn's protocols for the estimator, which must work without scikit-learn too."""

from __future__ import annotations

import inspect
import sys
from typing import Any, TypeVar

from ._arrays.public import PickledByPublicName

E = TypeVar("E", bound="ScikitLearnProtocols")

_ROUTED = "mask", "entry_weights", "times"
_OUTPUTS = "default", "pandas", "polars"
_UNCHANGED = "$UNCHANGED$"
"""scikit-learn's marker for a request that is to stay as it is."""


class ScikitLearnProtocols(metaclass=PickledByPublicName):
    """Parameters, tags, cloning, metadata routing and the choice of output."""

    # These defaults are never changed in place. Pickles of earlier releases rely on them too.
    _requests: dict[tuple[str, str], Any] = {}  # noqa: RUF012
    _output: str | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments.

        Parameters
        ----------
        deep : bool
            Ignored: no argument is itself an estimator.

        Returns
        -------
        dict
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self: E, **params: Any) -> E:
        """Change constructor arguments.

        Parameters
        ----------
        **params
            New values, by name.

        Returns
        -------
        self
        """
        known = self.get_params()
        if unknown := sorted(set(params) - set(known)):
            raise ValueError(f"Unknown parameters {unknown}. The parameters are {list(known)}.")
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def set_output(self: E, *, transform: str | None = None) -> E:
        """Choose what `transform` and `fit_transform` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            "default" is the `Parafac2Tensor`. The others are a DataFrame of mode 0, with a row
            for each slice and a column for each component. None changes nothing. Until it is
            set, scikit-learn's global `transform_output` holds.

        Returns
        -------
        self
        """
        if transform is not None and transform not in _OUTPUTS:
            raise ValueError(f"transform must be one of {_OUTPUTS} or None, got {transform!r}.")
        self._output = transform or self._output
        return self

    @property
    def _chosen_output(self) -> str:
        # Nobody can have changed the global setting unless scikit-learn is loaded.
        sklearn = sys.modules.get("sklearn")
        return self._output or (sklearn.get_config()["transform_output"] if sklearn else "default")

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn to pass `mask`, `entry_weights` and `times` to every method.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method in ("fit", "transform", "score"):
            for name in _ROUTED:
                alias = self._requests.get((method, name), True)
                getattr(request, method).add_request(param=name, alias=alias)
        # A pipeline always passes sample_weight to `score`, and fails unless the name is known.
        request.score.add_request(param="sample_weight", alias=None)
        return request

    def set_fit_request(
        self: E, *, mask: Any = _UNCHANGED, entry_weights: Any = _UNCHANGED, times: Any = _UNCHANGED
    ) -> E:
        """Say which metadata scikit-learn routes to `fit`.

        Parameters
        ----------
        mask, entry_weights, times : bool, str or None
            True, as by default, passes it, and False does not. A string is another name under
            which it will come, and None makes passing it an error.

        Returns
        -------
        self
        """
        return self._request("fit", mask, entry_weights, times)

    def set_transform_request(
        self: E, *, mask: Any = _UNCHANGED, entry_weights: Any = _UNCHANGED, times: Any = _UNCHANGED
    ) -> E:
        """Say which metadata scikit-learn routes to `transform`, as in `set_fit_request`."""
        return self._request("transform", mask, entry_weights, times)

    def set_score_request(
        self: E, *, mask: Any = _UNCHANGED, entry_weights: Any = _UNCHANGED, times: Any = _UNCHANGED
    ) -> E:
        """Say which metadata scikit-learn routes to `score`, as in `set_fit_request`."""
        return self._request("score", mask, entry_weights, times)

    def _request(self: E, method: str, *aliases: Any) -> E:
        for name, alias in zip(_ROUTED, aliases, strict=True):
            if alias is not None and not isinstance(alias, bool | str):
                raise ValueError(f"{name} must be True, False, None or a name, got {alias!r}.")
            if alias != _UNCHANGED:
                self._requests = {**self._requests, (method, name): alias}
        return self

    def __sklearn_clone__(self: E) -> E:
        from sklearn.base import clone

        twin = type(self)(**clone(self.get_params(), safe=False))
        twin._requests, twin._output = self._requests, self._output
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "decomposition_")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(two_d_array=False, three_d_array=True, allow_nan=True),
        )

    def _check_is_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            message = f"This {type(self).__name__} is not fitted yet: call fit first."
            raise _not_fitted_error()(message)

    def __repr__(self) -> str:
        parameters = inspect.signature(type(self)).parameters
        shown = [
            f"{name}={'...' if name in _ROUTED else repr(value)}"
            for name, value in self.get_params().items()
            if type(value) is not type(parameters[name].default)
            or value != parameters[name].default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class _NotFittedError(ValueError, AttributeError):
    """Stands in for scikit-learn's error, with the same bases, where that is not installed."""


def _not_fitted_error() -> type[Exception]:
    try:
        from sklearn.exceptions import NotFittedError
    except ImportError:
        return _NotFittedError
    return NotFittedError
