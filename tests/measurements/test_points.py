import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

import torch_structprior as sp

from ..oracle import close, randn


def posterior_of(shape):
    return sp.complete(randn(*shape), sp.StructuredPrior(sp.unstructured(shape)), 0.3)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 2, 4)])
def test_it_interpolates_as_scipy_does(shape):
    extent = np.array([(40.0, 37.0), (-2e6, 5e6), (0.0, 1e-6)][: len(shape)])
    shares = np.random.default_rng(0).uniform(size=(9, len(shape)))
    shares[:2] = [[0.0], [1.0]]
    positions, posterior = extent[:, 0] + shares * np.diff(extent)[:, 0], posterior_of(shape)
    axes = [np.arange(size) for size in shape]
    places = shares * (np.array(shape) - 1)
    expected = RegularGridInterpolator(axes, posterior.mean.detach().numpy())(places)
    close(posterior.predict(sp.Points(positions, extent)).mean.double(), expected, 1e-6)
    close(posterior.predict(sp.Points(places)).mean.double(), expected, 1e-6)


def test_the_gradient_in_a_position_is_the_slope():
    posterior, place = posterior_of((5,)), torch.tensor([0.0, 2.5, 4.0], requires_grad=True)
    (slope,) = torch.autograd.grad(posterior.predict(sp.Points(place)).mean.sum(), place)
    close(slope.double(), posterior.mean.diff()[[0, 2, 3]], 1e-6)


def test_an_end_that_float32_has_rounded_is_inside():
    posterior = posterior_of((5,))
    found = posterior.predict(sp.Points(torch.tensor([0.1]), (0.0, 0.1))).mean
    close(found.double(), posterior.mean[-1:], 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1, 4.5]],), r"position 1 is \[1.0, 4.5\], outside the grid.*0 to 4 in mode 1"),
        (([[0, 9]], [(0, 1), (8, 2)]), "position 0 is .* from 8 to 2 in mode 1"),
        (([[0, np.nan]],), "positions holds NaN"),
        (([1.0, 2.0],), "positions have 1 columns"),
        (([[0, 0]], [0, 1]), r"extent has shape \(2,\)"),
        (([[0, 0]], [(0, 0), (0, 1)]), "starts and ends at 0 in mode 0"),
    ],
)
def test_bad_positions_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        posterior_of((4, 5)).predict(sp.Points(*arguments))
