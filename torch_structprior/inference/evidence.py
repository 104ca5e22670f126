"""The evidence (the marginal likelihood) as a function of the hyperparameters."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..measurements.observations import EvidenceTerms, Observations
from ..measurements.summaries import square_root_statistics, sufficient_statistics
from ..solvers.choice import DIRECT_SOLVERS
from ..solvers.dual import with_kept_designs
from ..solvers.kernel import scalar_variance
from ..solvers.problem import Snapshot

Evidence = Callable[[Snapshot, Tensor], Tensor]  # of a prior and a factor on the noise


def evidence_function(
    start: Snapshot, data: Observations, name: str, once: bool = False
) -> Evidence:
    """The log evidence of `data`, summarised now so that no call reads its N rows again.

    `name` is a direct solver, and `data` are prepared for it and lie about the prior's anchor.
    `once` says that it will be called only once, so that no preparation pays.
    """
    prior = start.gaussian()
    if name == "dual":
        data = with_kept_designs(prior, data)
    elif name == "qr":
        data = square_root_statistics(prior.space, data)
    elif name == "cholesky":
        data = sufficient_statistics(prior.space, data)
        if scalar_variance(prior.covariance) is not None and not data.blocks and not once:
            return _spectral(data)

    def evidence(current: Snapshot, factor: Tensor) -> Tensor:
        prior = replace(current, bases=start.bases).gaussian()
        return DIRECT_SOLVERS[name](prior, prior.centred(data).scaled(factor)).log_evidence

    return evidence


def _spectral(data: Observations) -> Evidence:
    """For a prior `c · I`, one eigendecomposition `G = U Λ Uᵀ` makes each step O(R).

    With ρ = c / factor, the data explain `Σ ρ (Uᵀb)² / (1 + ρ λ) / factor` of the sum of squares,
    and add `Σ log(1 + ρ λ)` to the log-determinant.
    """
    assert data.normal is not None
    values, vectors = torch.linalg.eigh(data.normal.gram)
    values, power = values.clamp_min(0), (vectors.mT @ data.normal.cross).square().sum(1)
    rest = replace(data, normal=None)

    def evidence(prior: Snapshot, factor: Tensor) -> Tensor:
        variance = scalar_variance(prior.latent)
        assert variance is not None
        ratio = prior.outputscale * variance / factor
        explained = (power * ratio / (1 + ratio * values)).sum() / factor
        terms = EvidenceTerms(-explained, logdet=(ratio * values).log1p().sum())
        return rest.scaled(factor).log_evidence(terms)

    return evidence
