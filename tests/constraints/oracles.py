"""Each operator from its definition, by SciPy or brute force, one column at a time."""

import itertools

import numpy as np
import scipy.optimize


def isotonic(y, increasing=True):
    return scipy.optimize.isotonic_regression(y, increasing=increasing).x if len(y) else y


def nearest(y, candidates):
    return min(candidates, key=lambda z: np.sum((z - y) ** 2))


def unimodal(y, floor=-np.inf):
    fits = (np.r_[isotonic(y[:m]), isotonic(y[m:], False)] for m in range(len(y) + 1))
    return nearest(y, (np.maximum(z, floor) for z in fits))


def total_variation(y, weight):
    if len(y) == 1:
        return y
    transposed = np.diff(np.eye(len(y)), axis=0).T
    dual = scipy.optimize.lsq_linear(transposed, y / weight, (-1, 1), "bvls", tol=1e-14).x
    return y - weight * transposed @ dual


def differences(length, order, periodic):
    if not periodic:
        return np.diff(np.eye(length), order, axis=0)
    return np.linalg.matrix_power(np.roll(np.eye(length), 1, axis=1) - np.eye(length), order)


def quadratic(y, form, weight):
    return np.linalg.solve(np.eye(len(y)) + 2 * weight * form, y)


def simplex(y, total):
    def excess(level):
        return np.maximum(y - level, 0).sum() - total

    level = scipy.optimize.brentq(excess, y.max() - 2 * total, y.max(), xtol=1e-15, rtol=1e-15)
    return np.maximum(y - level, 0)


def l1_ball(y, radius):
    return y if np.abs(y).sum() <= radius else np.sign(y) * simplex(np.abs(y), radius)


def max_nonzeros(y, count):
    supports = itertools.combinations(range(len(y)), min(count, len(y)))
    return nearest(y, (y * np.isin(np.arange(len(y)), kept) for kept in supports))


def span(y, basis):
    return basis @ np.linalg.lstsq(basis, y, rcond=None)[0]


def truncated_powers(length, n_basis, degree):
    """The textbook basis of the splines with evenly spaced knots."""
    x = np.linspace(0, 1, length)[:, None]
    knots = np.linspace(0, 1, n_basis - degree + 1)[1:-1]
    return np.hstack([x ** np.arange(degree + 1), np.maximum(x - knots, 0) ** degree])


def ring_laplacian(length):
    operator = differences(length, 1, True)
    return operator.T @ operator


def each_column(function, matrix, *args):
    return np.column_stack([function(column, *args) for column in matrix.T])


def rank_one(column, shape):
    left, values, right = np.linalg.svd(column.reshape(shape))
    return values[0] * np.outer(left[:, 0], right[0]).ravel()
