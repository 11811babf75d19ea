"""Wide slices in `plot_fit`, whose single columns must stay visible."""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_pf2admm as pf


def test_each_entry_is_drawn_as_the_largest_of_its_neighbours(rng):
    data = rng.normal(size=(1, 3, 500))
    data[0, 1, 200] = np.nan
    figure = pf.plot_fit(data, (None, (np.ones((1, 1)), np.ones((3, 1)), np.ones((500, 1)))))
    drawn = next(axis.images[0] for axis in figure.axes if axis.images).get_array().T
    plt.close(figure)
    # With 500 columns, three on each side are neighbours.
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(data[0], ((0, 0), (3, 3))), 7, 1)
    largest = np.take_along_axis(windows, np.nanargmax(np.abs(windows), 2)[..., None], 2)[..., 0]
    np.testing.assert_array_equal(
        drawn.filled(np.nan), np.where(np.isnan(data[0]), np.nan, largest)
    )
