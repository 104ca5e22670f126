import numpy as np
import pytest
import scipy.ndimage
import torch

import torch_structprior as sp
from tests.oracle import close, randn
from torch_structprior._plumbing import limits
from torch_structprior.features.deskew import deskewed


def windows(count, side):
    spacing = side / count
    distances = np.arange(side) + 0.5 - (np.arange(count)[:, None] + 0.5) * spacing
    weights = np.exp(-2 * (distances / spacing) ** 2)
    weights[weights < 1e-4] = 0
    return weights / weights.sum(1, keepdims=True)


def oracle(features, image):
    """One image `(channels, height, width)`, a patch at a time."""
    margin = features.patch_size[0] // 2
    image = np.pad(image, [(0, 0), (margin, margin), (margin, margin)])
    for layer, k, count in zip(features.layers, features.patch_size, features.windows, strict=True):
        v, b = (tensor.cpu().double().numpy() for tensor in (layer.frequencies, layer.phases))
        result = np.zeros((len(b), image.shape[1] - k + 1, image.shape[2] - k + 1))
        for i, j in np.ndindex(result.shape[1:]):
            patch = image[:, i : i + k, j : j + k].ravel()
            if norm := np.linalg.norm(patch):
                result[:, i, j] = norm * np.cos(patch @ v / norm + b)
        image = result
        if count is not None:
            image = windows(count, result.shape[1]) @ result @ windows(count, result.shape[2]).T
    return image.transpose(1, 2, 0)


@pytest.mark.parametrize(
    ("image", "arguments"),
    [
        ((12, 9), ((4, 5), (5, 3), (6, 2), (0.5, 0.9))),
        ((3, 8, 11), ((4, 3, 5), (2, 1, 2), (None, 4, None), (0.5, 1.0, 2.0))),
        ((5, 5), (3, 1, 2, 0.7)),
    ],
)
def test_against_a_loop_over_patches(image, arguments, device, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK", 7000)  # so that pieces must be joined
    features = sp.LayeredFourierFeatures(image, *arguments).to(device)
    x = randn(5, *image)
    x[0], x[1, ..., :4] = 0, 0  # blank patches have no direction
    expected = np.stack([oracle(features, one.view(-1, *image[-2:]).numpy()) for one in x])
    x, before = x.to(device), x.clone()
    assert features.shape == expected.shape[1:] and features(x[:0]).shape == (0, *features.shape)
    close(features(x), expected, 1e-6)  # the windows are held in float32
    close(features(x.float().flatten(1)), expected, 1e-4)
    close(features(x[2]), expected[2], 1e-6)
    close(features(255 * x) / 255, expected, 1e-6)
    close(x, before, 0)


@pytest.mark.parametrize("image", [(2, 2), (2, 40), (4, 3, 3)])
def test_any_image_size(image, device):
    features = sp.LayeredFourierFeatures(image, (3, 4), deskew=True).to(device)
    x = torch.rand(3, *image, device=device)
    x[0] = 0
    found = features(x)
    assert found.shape == (3, *features.shape) and found.isfinite().all() and not found[0].any()


def test_blank_patches_have_a_finite_gradient():
    x = sp.datasets.load().test_x[:2].requires_grad_()
    sp.LayeredFourierFeatures((28, 28), (3, 4), deskew=True)(x).sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()


def test_seeds_are_private():
    state = torch.get_rng_state()
    one, same, other = (sp.LayeredFourierFeatures((6, 6), seed=seed) for seed in (1, 1, 2))
    assert torch.equal(state, torch.get_rng_state())
    x = torch.rand(2, 6, 6)
    assert torch.equal(one(x), same(x)) and not torch.equal(one(x), other(x))


def test_the_last_pooling_is_a_smooth_prior():
    pooled, whole = (sp.LayeredFourierFeatures((9, 9), (3, 2), windows=(7, n)) for n in (2, None))
    P = np.kron(np.kron(windows(2, 5), windows(2, 5)), np.eye(2))
    smooth = sp.StructuredPrior(sp.unstructured(whole.shape), base_covariance=P.T @ P)
    independent = sp.StructuredPrior(sp.unstructured(pooled.shape))
    x, labels = randn(30, 9, 9), torch.arange(30) % 3
    one = sp.StructuredClassifier(independent, pooled).fit(x, labels)
    other = sp.StructuredClassifier(smooth, whole).fit(x, labels)
    close(one(x), other(x), 1e-5)
    close(one.predict_variance(x), other.predict_variance(x), 1e-5)


def test_deskewing_against_scipy(device):
    images = torch.rand(2, 3, 10, 14, dtype=torch.float64).triu(2)
    points, middle = np.indices((10, 14)).reshape(2, -1), np.array([4.5, 6.5])
    for image, found in zip(images.numpy(), deskewed(images.to(device)), strict=True):
        ink = image.sum(0).ravel()
        root = np.linalg.cholesky(np.cov(points, aweights=ink, bias=True) + np.eye(2) / 12)
        steps = np.sqrt(root.diagonal() / [0.21 * 10, 0.13 * 14])
        matrix = root / root.diagonal() * steps
        offset = np.average(points, 1, ink) - matrix @ middle
        options = {"order": 1, "mode": "grid-constant"}
        close(
            found,
            np.stack([scipy.ndimage.affine_transform(c, matrix, offset, **options) for c in image]),
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image_shape": (784,)}, r"image_shape must be \(height, width\)"),
        ({"features": (8, 8, 8)}, "give patch_size one value for each layer"),
        ({"windows": 3}, "windows is 3, but features names 2 layers"),
        ({"windows": (0, 3)}, "windows must be at least 1"),
        ({"lengthscale": (0.5, 0.0)}, "lengthscale must be positive"),
        ({"deskew": "no"}, "deskew must be True or False"),
        ({"features": (8, 10**12)}, "use fewer features"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sp.LayeredFourierFeatures(**{"image_shape": (8, 8)} | arguments)


def test_channels_last_is_refused():
    with pytest.raises(ValueError, match=r"takes inputs of shape \(3, 8, 8\)"):
        sp.LayeredFourierFeatures((3, 8, 8))(torch.ones(2, 8, 8, 3))
