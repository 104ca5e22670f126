import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests.oracle import close, randn
from torch_structprior._support import convolution as route
from torch_structprior._support.cross_products import cross_products
from torch_structprior._support.gram import GramAccumulator
from torch_structprior._support.products import times_upper


def test_features_approximate_the_rbf_kernel(device):
    x = randn(5, 3).to(device)
    features = sp.RandomFourierFeatures(3, (200, 200), lengthscale=2.0).to(device)(x).flatten(1)
    close(2 * features @ features.T / 40_000, (-torch.cdist(x, x).square() / 8).exp(), 0.02)


def test_no_phase_gives_even_features_and_seeds_are_private():
    state, x = torch.get_rng_state(), torch.linspace(0, 1, 24).view(2, 1, 3, 4)
    one, same, other = (
        sp.RandomFourierFeatures(12, (2, 3), phase=False, seed=s) for s in (1, 1, 2)
    )
    assert torch.equal(state, torch.get_rng_state())
    assert one(x).shape == (2, 2, 3) and torch.equal(one(x), same(-x.flatten(1)))
    assert not torch.equal(one(x), other(x))


@pytest.mark.parametrize(("image", "size", "stride"), [((6, 7), 3, 1), ((3, 9, 8), (2, 4), 2)])
def test_patches_against_a_convolution(image, size, stride, device):
    features = sp.PatchFourierFeatures(image, 5, size, stride).to(device)
    x = randn(4, *image).to(device)
    weight = features.frequencies.T.double().reshape(5, -1, *features.patch_size)
    images = x.view(4, -1, *image[-2:])
    expected = torch.conv2d(images, weight, features.phases.double(), stride).cos().movedim(1, -1)
    assert features.shape == expected.shape[1:]
    for form in (x, images, x.flatten(1)):
        close(features(form), expected)


def test_channels_last_is_refused():
    with pytest.raises(ValueError, match=r"takes inputs of shape \(3, 8, 8\)"):
        sp.PatchFourierFeatures((3, 8, 8), 4, 3)(torch.ones(2, 8, 8, 3))


@pytest.mark.parametrize("convolution", [False, True])
def test_both_routes_of_the_product(convolution, monkeypatch):
    monkeypatch.setattr(route, "PREFER_CONVOLUTION", convolution)
    x, y, features = (
        torch.randn(5000, 200) + 3,
        torch.randn(5000, 2),
        sp.RandomFourierFeatures(200, (9,)),
    )
    close(features(x), features(x.double()), 1e-4)
    gram, cross = cross_products(x, y)
    close(gram / 5000, x.double().T @ x.double() / 5000, 1e-6)
    close(cross / 5000, x.double().T @ y.double() / 5000, 1e-6)
    upper = np.triu(randn(200, 200))
    close(
        torch.cat([*times_upper(x, torch.tensor(upper).float())], 1),
        x.double().numpy() @ upper,
        1e-3,
    )


@pytest.mark.parametrize("phase", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_sparse_route_on_digits(phase, dtype, monkeypatch):
    monkeypatch.setattr(route, "PREFER_CONVOLUTION", False)
    features = sp.RandomFourierFeatures(784, (300,), phase=phase)
    digits = sp.datasets.load().test_x.flatten(1).to(dtype)
    digits[1, 0], digits[2] = 3.0, 0.0  # a pixel that the sampled rows miss, and a blank
    for x in (digits, digits.T.contiguous().T, 0 * digits):
        expected = (
            x.double() @ features.frequencies.double() + (features.phases if phase else 0)
        ).cos()
        close(features(x), expected, 1e-5 if dtype == torch.float32 else 1e-12)


def test_a_long_stream_of_blocks_with_drifting_means():
    x = torch.randn(70, 200, 5) + 10 * torch.randn(70, 1, 5)
    sums = GramAccumulator(5, x.device)
    cross = sum(sums.add(block, block[:, :1]) for block in x)
    expected = x.flatten(0, 1).double().T @ x.flatten(0, 1).double()
    assert sums.single
    close(sums.gram() / 14_000, expected / 14_000, 1e-6)
    close(cross / 14_000, expected[:, :1] / 14_000, 1e-5)
