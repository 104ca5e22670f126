import pytest
import torch

import torch_structprior as sp
from tests.oracle import close, randn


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
