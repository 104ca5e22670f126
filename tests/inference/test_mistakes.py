"""Mistakes that a new user makes: each gets a message, and the cure that it names works."""

import warnings

import numpy as np
import pytest
import torch
from tqdm import tqdm

import torch_structprior as sp
from tests.oracle import close


def test_data_far_from_a_smooth_prior_with_no_mean():
    y = 1013 + np.sin(np.arange(200) / 10)
    y[90:120] = np.nan
    prior = sp.StructuredPrior(sp.unstructured((200,)), base_covariance=sp.Smooth(order=2))
    with pytest.warns(UserWarning, match="learn=True, or build the prior with mean=1013") as caught:
        sp.complete(y, prior, noise=0.01)
    assert caught[0].filename == __file__
    centred = sp.StructuredPrior(prior.structure, mean=1013, base_covariance=sp.Smooth(order=2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sp.complete(y - 1013, prior, noise=0.01)
        for posterior in sp.complete(y, centred, 0.01), sp.complete(y, prior, 0.01, learn=True):
            assert (posterior.mean - 1013).abs().max() < 2


def test_a_total_that_held_entries_cannot_meet_is_missed_by_its_own_amount():
    old = np.array([[0.0, 0], [3, 4]])
    with pytest.raises(ValueError, match="by 30;"):
        sp.StructuredPrior(sp.known_sums((2, 2), 1, [30, 7]), mean=old, base_covariance=old)


def test_pictures_with_their_channels_last():
    with pytest.warns(UserWarning, match=r"16 channels of 12×3 pixels.*pass \(3, 16, 12\)"):
        sp.LayeredFourierFeatures((16, 12, 3))
    features, x = sp.LayeredFourierFeatures((3, 16, 12)), np.zeros((2, 16, 12, 3), np.float32)
    with pytest.raises(ValueError, match="put the channels first"):
        features(torch.from_numpy(x))
    assert features(torch.from_numpy(np.moveaxis(x, -1, -3))).shape == (2, *features.shape)


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda s: sp.StructuredPrior(s, sp.Smooth()), "base_covariance="),
        (lambda s: sp.StructuredPrior(sp.Smooth()), "base_covariance="),
        (lambda s: sp.StructuredClassifier(sp.Smooth()), "base_covariance="),
        (lambda s: sp.StructuredPrior(s, base_covariance=sp.Smooth), "call it"),
        (lambda s: sp.StructuredPrior([s, s]), "s & t"),
    ],
)
def test_misplaced_arguments(mistake, cure):
    with pytest.raises(TypeError, match=cure):
        mistake(sp.hankel((3, 3)))


def test_a_missing_value_in_the_output_of_a_function():
    prior, y = sp.StructuredPrior(sp.unstructured((2, 3))), torch.ones(2, 3)
    y[1, 2] = torch.nan
    with pytest.raises(ValueError, match=r"index \(1, 2\).*y\[seen\]"):
        prior.condition(lambda w: 2 * w, y)
    seen = y.isfinite()
    close(prior.condition(lambda w: (2 * w)[seen], y[seen]).mean, 0.4 * seen, 1e-6)


def test_other_sources_of_batches():
    x, labels = torch.randn(10, 3), torch.arange(10) % 2
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((3,)))).fit(x, labels)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, labels), batch_size=4)
    assert model.predict_all(tqdm(loader, disable=True)).labels.equal(model.predict(x))
    for batches in (list(loader), x.split(4)):
        with pytest.raises(TypeError, match=r"iter\(x\)"):
            model.predict_all(batches)
        assert model.predict_all(iter(batches)).labels.equal(model.predict(x))
    with pytest.raises(TypeError, match="is a dict"):
        model.predict_all({"image": part} for part in x.split(4))
