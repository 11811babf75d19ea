"""The warning of a fit that has not converged."""

from .._arrays.public import PickledByPublicName


class ConvergenceWarning(UserWarning, metaclass=PickledByPublicName):
    """The fit ran out of iterations before it met its tolerances.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = parafac2_aoadmm(simulate(1)[0], 3, n_iter_max=2)
    >>> caught[0].category is ConvergenceWarning
    True
    """
