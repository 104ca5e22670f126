"""Each route of the large products, against plain float64."""

import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests.oracle import close, randn
from torch_structprior._dense.cross_products import cross_products
from torch_structprior._dense.gram import GramAccumulator
from torch_structprior._dense.products import times_upper


def test_float32_products():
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
def test_the_sparse_route_on_digits(phase, dtype):
    features = sp.RandomFourierFeatures(784, (300,), phase=phase)
    digits = sp.datasets.load().test_x.flatten(1).to(dtype)
    digits[1, 0], digits[2] = 3.0, 0.0  # a pixel that the sampled rows miss, and a blank
    for x in (digits, digits.T.contiguous().T, 0 * digits):
        expected = (
            x.double() @ features.frequencies.double() + (features.phases if phase else 0)
        ).cos()
        close(features(x), expected, 1e-5 if dtype == torch.float32 else 1e-12)


@pytest.mark.parametrize(("drift", "single"), [(1, True), (100, False)])
def test_a_long_stream_of_blocks_with_drifting_means(drift, single):
    x = torch.randn(70, 200, 5) + drift * torch.randn(70, 1, 5)
    sums = GramAccumulator(5, x.device)
    cross = sum(sums.add(block, block[:, :1]) for block in x)
    expected = x.flatten(0, 1).double().T @ x.flatten(0, 1).double()
    assert sums.single == single
    close(sums.gram() / 14_000, expected / 14_000, 1e-6)
    close(cross / 14_000, expected[:, :1] / 14_000, 1e-5)


def test_a_later_chunk_that_spoils_the_conditioning_is_noticed():
    x = torch.randn(4096, 20)
    x[2048:] += 1e4 * torch.randn(2048, 1)
    gram, _ = cross_products(x, torch.ones(4096, 1))
    close(
        torch.linalg.eigvalsh(gram) / torch.linalg.svdvals(x.double()).flip(0) ** 2,
        np.ones(20),
        1e-4,
    )
