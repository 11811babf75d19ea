"""Constraints and penalties for AO-ADMM.

A constraint is any object with these two methods:

``prox(matrix, step)``
    The minimiser of ``g(z) + ||z - matrix||**2 / (2 * step)``.
``penalty(matrix)``
    ``g(matrix)``, which is 0 for a hard constraint.
"""

# License: BSD 3 clause

import itertools
import math
import numbers

import numpy as np

from .. import backend as T


def _check_strength(strength):
    if not isinstance(strength, numbers.Real) or not 0 <= strength < math.inf:
        raise ValueError(f"strength must be finite and non-negative, got {strength!r}.")
    return float(strength)


class NonNegative:
    """No entry of the factor is negative."""

    def prox(self, matrix, step=1.0):
        """Set the negative entries to zero."""
        return (matrix + T.abs(matrix)) / 2

    def penalty(self, matrix):
        """Return 0, as for every hard constraint."""
        return 0.0


class UnitBall:
    """No column of the factor has a norm above 1."""

    def prox(self, matrix, step=1.0):
        """Shorten the columns that are too long."""
        return matrix / T.clip(T.sqrt(T.sum(matrix**2, axis=0)), 1.0, math.inf)

    def penalty(self, matrix):
        """Return 0, as for every hard constraint."""
        return 0.0


class Ridge:
    """``strength`` times the sum of the squared entries.

    Parameters
    ----------
    strength : float
        Non-negative.
    """

    def __init__(self, strength):
        self.strength = _check_strength(strength)

    def prox(self, matrix, step=1.0):
        """Shrink every entry by the same factor."""
        return matrix / (1 + 2 * self.strength * step)

    def penalty(self, matrix):
        """Evaluate the penalty."""
        return self.strength * T.sum(matrix**2)


class GraphLaplacian:
    """``strength * trace(M.T @ laplacian @ M)``: neighbours in a graph are alike.

    Parameters
    ----------
    strength : float
        Non-negative.
    laplacian : matrix of shape (rows, rows)
        Symmetric and positive semidefinite.
    """

    def __init__(self, strength, laplacian):
        self.strength = _check_strength(strength)
        laplacian = T.tensor(laplacian) if not T.is_tensor(laplacian) else laplacian
        shape = tuple(T.shape(laplacian))
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"laplacian must be square, got shape {shape}.")
        self.laplacian = laplacian = 1.0 * laplacian
        rounding = 1e-6 * T.norm(laplacian)
        if not T.norm(laplacian - T.transpose(laplacian)) <= rounding:
            raise ValueError("laplacian must be finite and symmetric.")
        # In its eigenbasis, the prox needs no new factorisation when the step changes.
        values, vectors = T.eigh(laplacian)
        if T.min(values) < -rounding:
            raise ValueError("laplacian must be positive semidefinite.")
        self._spectrum = T.to_numpy(T.abs(values))[:, None], T.to_numpy(vectors)
        self._placed = None, None

    def prox(self, matrix, step=1.0):
        """Solve ``(I + 2 * strength * step * laplacian) @ result = matrix``."""
        values, vectors = self._spectrum_for(matrix)
        gains = 1 / (1 + 2 * self.strength * step * values)
        return T.dot(vectors, gains * T.dot(T.transpose(vectors), matrix))

    def penalty(self, matrix):
        """Evaluate the penalty."""
        values, vectors = self._spectrum_for(matrix)
        return self.strength * T.sum(values * T.dot(T.transpose(vectors), matrix) ** 2)

    def _spectrum_for(self, matrix):
        """The eigenvalues and eigenvectors, in the matrix's dtype and on its device."""
        size, rows = T.shape(self.laplacian)[0], T.shape(matrix)[0]
        if size != rows:
            raise ValueError(f"laplacian has {size} rows, but the factor has {rows}.")
        context = T.context(matrix)
        if self._placed[0] != (T.get_backend(), context):
            spectrum = [T.tensor(part, **context) for part in self._spectrum]
            self._placed = (T.get_backend(), context), spectrum
        return self._placed[1]


class TotalVariation:
    """``strength`` times the sum of the absolute differences down each column.

    Parameters
    ----------
    strength : float
        Non-negative.
    """

    def __init__(self, strength):
        self.strength = _check_strength(strength)

    def prox(self, matrix, step=1.0):
        """Denoise each column exactly. That is sequential, so it runs on the host."""
        radius = self.strength * float(step)
        columns = [_taut_string(column, radius) for column in T.to_numpy(matrix).T]
        return T.transpose(T.tensor(np.array(columns), **T.context(matrix)))

    def penalty(self, matrix):
        """Evaluate the penalty."""
        return self.strength * T.sum(T.abs(matrix[1:] - matrix[:-1]))


def _taut_string(column, radius):
    """The slopes of the shortest path within `radius` of a column's running sums.

    From each knot, the range of slopes that stay in that tube narrows row by row. When
    the range closes, the path bends at the row that set the bound which was crossed.
    """
    sums, length = [0.0, *itertools.accumulate(column.tolist())], len(column)
    slopes, knot, height = [], 0, 0.0
    while knot < length:
        lowest, highest = -math.inf, math.inf
        low_row = high_row = length
        for row in range(knot + 1, length + 1):
            room = radius if row < length else 0.0
            floor = (sums[row] - room - height) / (row - knot)
            ceiling = (sums[row] + room - height) / (row - knot)
            if floor > highest or ceiling < lowest:
                break
            if floor >= lowest:
                lowest, low_row = floor, row
            if ceiling <= highest:
                highest, high_row = ceiling, row
        slope, end = (highest, high_row) if floor > highest else (lowest, low_row)
        slopes += [slope] * (end - knot)
        knot, height = end, height + slope * (end - knot)
    return slopes
