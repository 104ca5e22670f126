import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn


@pytest.mark.parametrize("slack", [0.0, 0.5, float("inf")])
def test_against_the_stacked_system(slack):
    case, design, y = oracle.gallery()["margins"], randn(7, 12).numpy(), randn(7).numpy()
    P, prior = case.projector, sp.StructuredPrior(case.structure, 0.01, slack)
    root = 10 * P + (np.eye(12) - P) * (2**0.5 if slack == 0.5 else 0)
    stack, right = np.vstack([design / 2, root]), np.append(y / 2, root @ case.offset)
    left, values, directions = np.linalg.svd(stack, full_matrices=False)

    expected = right @ left[:, :6] / values[:6] @ directions[:6]
    close(sp.diagnostics.truncated_svd_estimate(prior, design, y, 4.0).flatten(), expected)
    estimate = sp.diagnostics.maximum_likelihood_estimate(case.structure, design, y)
    close(estimate.flatten(), np.linalg.pinv(design) @ y)
    spectra = sp.diagnostics.precision_spectra(prior, design, 4.0)
    close(spectra.posterior, values)
    close(spectra.prior, np.linalg.svd(root)[1])
    close(spectra.likelihood[:7], np.linalg.svd(design / 2)[1])


def test_pictures_show_the_numbers():
    figure, axes = pyplot.subplots(1, 5)
    W = torch.arange(16.0).view(2, 2, 2, 2)
    assert (
        sp.plotting.tensor(W, ax=axes[0]).images[0].get_array()[3:, :2].tolist() == W[1, 0].tolist()
    )
    observed = torch.tensor([[1, torch.nan], [2, 3]])
    posterior = sp.complete(observed, sp.hankel((2, 2)), 0.1)
    sp.plotting.completion(observed, posterior, ax=axes[1:4])
    close(axes[3].images[0].get_array().data, posterior.stddev)
    spectra = sp.diagnostics.precision_spectra(sp.StructuredPrior(sp.hankel((2, 2))), torch.eye(4))
    close(sp.plotting.spectra(spectra, ax=axes[4]).lines[2].get_ydata(), spectra.posterior)
    pyplot.close(figure)
