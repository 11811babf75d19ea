"""How the time of the operators that are not entrywise grows with a column's length."""

import functools

import numpy as np
import scipy.optimize
from tqdm import tqdm

import tensorly_pf2admm as pf

from . import reporting

LENGTHS = (100, 1000, 10_000)
CONSTRAINTS = (
    pf.TotalVariation(0.5),
    pf.Monotone(),
    pf.Unimodal(),
    pf.Smooth(10, 2),
    pf.Spline(20),
)


def noisy_peaks(length, count):
    rng = np.random.default_rng(0)
    offsets = np.linspace(0, 1, length)[:, None] - rng.uniform(0.2, 0.8, count)
    return np.exp(-((offsets / 0.1) ** 2)) + 0.1 * rng.standard_normal(offsets.shape)


def by_scipy(matrix):
    """The yardstick: a compiled isotonic regression, column by column."""
    return [scipy.optimize.isotonic_regression(column) for column in matrix.T]


def main():
    args = reporting.parser(__doc__).parse_args()
    rows = []
    figure, axis = reporting.figure()
    for constraint in tqdm(CONSTRAINTS):
        for count in (3, 30):
            calls = [functools.partial(constraint.prox, noisy_peaks(n, count), 1) for n in LENGTHS]
            calls.append(functools.partial(by_scipy, noisy_peaks(LENGTHS[-1], count)))
            with reporting.threads(1):
                *times, yardstick = 1e3 * np.array(reporting.fastest(calls, 7))
            row = {"operator": repr(constraint), "columns": count}
            row |= {f"{n} rows, ms": time for n, time in zip(LENGTHS, times, strict=True)}
            rows.append(row | {"the longest, over SciPy": times[-1] / yardstick})
        axis.loglog(LENGTHS, times, "o-", label=repr(constraint))
    reporting.table(rows, args.out, "operators")
    axis.set(xlabel="Rows", ylabel="Milliseconds for 30 columns")
    axis.legend()
    reporting.save(figure, args.out, "operators")


if __name__ == "__main__":
    main()
