"""The rule behind solver="auto", where a solver's rounding would spoil the result."""

import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp


@pytest.mark.parametrize(("size", "taken"), [(2000, "dual"), (20_000, "iterative")])
def test_a_precision_too_stiff_for_a_sparse_factor_goes_elsewhere(size, taken):
    smooth = sp.Smooth(600.0, order=3)
    prior = sp.StructuredPrior(sp.unstructured((size,)), base_covariance=smooth).double()
    observed = torch.linspace(0, 3, size, dtype=torch.float64).sin()
    observed[size // 4 : size // 2] = torch.nan
    posterior = sp.complete(observed, prior, noise=0.01)
    assert posterior.solver == taken
    with pytest.warns(NumericalWarning, match=f"solver='{taken}' would keep them"):
        sp.complete(observed, prior, noise=0.01, solver="sparse")

    seen = observed.isfinite()  # the mean is where `x = C Φᵀ Σ⁻¹ (y - Φ x)`
    weighted = (observed - posterior.mean).where(seen, 0.0) / 0.01
    assert torch.allclose(prior.covariance @ weighted, posterior.mean, atol=1e-3)
