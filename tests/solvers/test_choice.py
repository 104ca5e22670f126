"""The rule behind solver="auto", where its first choice fails."""

import warnings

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
    # Rounding decides whether the factor is useless, or cannot be found at all.
    failures, cure = (NumericalWarning, torch.linalg.LinAlgError), f"solver='{taken}' would keep"
    with warnings.catch_warnings(), pytest.raises(failures, match=cure):
        warnings.simplefilter("error", NumericalWarning)
        sp.complete(observed, prior, noise=0.01, solver="sparse")

    seen = observed.isfinite()  # the mean is where `x = C Φᵀ Σ⁻¹ (y - Φ x)`
    weighted = (observed - posterior.mean).where(seen, 0.0) / 0.01
    assert torch.allclose(prior.covariance @ weighted, posterior.mean, atol=1e-3)


@pytest.mark.parametrize(("solver", "rows"), [("cholesky", 20), ("dual", 60)])
def test_a_solver_that_was_asked_for_keeps_its_digits_or_warns(solver, rows):
    prior = sp.StructuredPrior(sp.unstructured((40,))).double()
    X = torch.randn(rows, 40, dtype=torch.float64)
    y = X @ prior.sample()
    found, expected = (prior.condition(X, y, 1e-6, name) for name in (solver, "qr"))
    torch.testing.assert_close(found.variance, expected.variance, rtol=1e-4, atol=0)
    with pytest.warns(NumericalWarning, match="solver='qr' would keep them"):
        prior.condition(X, y, 1e-11, solver)


def test_learning_leaves_probes_that_do_not_converge(monkeypatch):
    monkeypatch.setattr("torch_structprior.solvers.repeated.seconds_for_a_step", lambda _: 0.0)
    priors = [
        sp.StructuredPrior(sp.unstructured((3000,)), base_covariance=sp.Smooth(20.0, 2)).double()
        for _ in range(2)
    ]
    observed = priors[0].sample() + 0.1 * torch.randn(3000)
    observed[torch.rand(3000) < 0.3] = observed[1000:1200] = torch.nan
    exact = sp.complete(observed, priors[0], learn=True, solver="sparse")
    fallen_back = sp.complete(observed, priors[1], learn=True, max_iterations=1)
    assert abs(fallen_back.log_evidence - exact.log_evidence) < 0.01
