"""Aligned models, against permutations and signs that are known."""

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

import tensorly_pf2admm as pf

from .. import peaks
from ..helpers import assert_same_model, fit, host, make_data, tensor

ORDER, SIGNS = [2, 0, 1], np.array([[1, -1, -1], [-1, -1, 1], [-1, 1, -1]])


def shuffled(model, slices=slice(None)):
    weights, (amounts, *rest), projections = model
    factors = [f[:, ORDER] * s for f, s in zip([amounts[slices], *rest], SIGNS, strict=True)]
    return weights[ORDER], factors, projections[slices]


@pytest.mark.parametrize("slices", [slice(None), slice(1, 4)])
def test_order_and_signs_come_back_whatever_the_slices(slices):
    truth = np.array([1.0, 2, 3]), *make_data(rank=3)[1][1:]
    aligned = pf.align_components(truth, shuffled(truth, slices))
    np.testing.assert_allclose(aligned.weights, truth[0])
    for found, wanted in zip(aligned.factors, [truth[1][0][slices], *truth[1][1:]], strict=True):
        np.testing.assert_allclose(found, wanted)


def test_the_backend_and_dtype_stay_and_the_argument_is_not_changed(backend):
    truth = make_data(rank=3)[1]
    weights, factors, projections = shuffled(truth)
    parts = [[tensor(x, "float32") for x in part] for part in ([weights], factors, projections)]
    given = Parafac2Tensor((parts[0][0], *parts[1:]))
    aligned = pf.align_components(truth, given)
    assert all(tl.context(f) == tl.context(given.factors[0]) for f in aligned.factors)
    np.testing.assert_allclose(host(aligned.factors[2]), truth[1][2], 1e-6)
    np.testing.assert_allclose(host(given.factors[2]), factors[2], 1e-6)
    assert_same_model(given, aligned, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_isomers_are_told_apart_by_their_profiles(seed):
    rng, (weights, (amounts, blueprint, loadings), projections) = (
        np.random.default_rng(seed),
        make_data(rank=3)[1],
    )
    first, second = (
        (weights, [amounts, blueprint, rng.normal(loadings[:, [0, 0, 0]], 1e-3)], projections)
        for _ in range(2)
    )
    aligned = pf.align_components(first, shuffled(second, slice(3)))
    np.testing.assert_allclose(aligned.factors[0], amounts[:3])


def test_columns_are_matched_by_label_and_labels_are_kept():
    data = peaks.frames(peaks.runs())
    reference = fit(data, 3, peaks.NN)[0]
    others = {name: x.iloc[:, ::-1] for name, x in list(data.items())[2:]}
    frames = pf.to_frames(pf.align_components(reference, fit(others, 3, peaks.NN)[0]))
    assert list(frames[0].index) == list(others)
    wanted = pf.to_frames(reference)[2]
    assert (frames[2].corrwith(wanted) > 0.99).all()
    assert frames[2].index.equals(pd.Index(wanted.index[::-1]))


def test_the_shapes_of_an_aligned_model_are_resumed():
    data, options = peaks.runs(), {"coupling": "shape"}
    model = fit(data, 3, peaks.NN, **options)[0]
    aligned = pf.align_components((None, [f[:, ORDER] for f in model.factors], model[2]), model)
    wanted, found = (fit(data, 3, peaks.NN, init=each, **options)[1] for each in (model, aligned))
    assert len(found.errors) <= len(wanted.errors) + 1
    np.testing.assert_allclose(found.shifts, wanted.shifts[:, ORDER], atol=1e-6)


def test_extra_components_come_last_and_too_few_or_unlike_ones_are_named():
    weights, factors, projections = truth = make_data(rank=3)[1]
    smaller = None, [np.ones((4, 2)), np.eye(5, 2), factors[2][:, [2, 1]]]
    np.testing.assert_allclose(pf.align_components(smaller, truth).factors[2], factors[2][:, ::-1])
    with pytest.raises(ValueError, match="too few"):
        pf.align_components(truth, smaller)
    with pytest.raises(ValueError, match="same columns"):
        pf.align_components(truth, make_data(rank=3, columns=5)[1])
    with pytest.warns(UserWarning, match="nothing like it"):
        pf.align_components(truth, (weights, [*factors[:2], np.eye(9, 3)], projections))
