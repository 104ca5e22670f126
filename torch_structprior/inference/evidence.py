"""The evidence (the marginal likelihood) as a function of the hyperparameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..measurements.factored_designs import Entries
from ..measurements.grouping import group_entries
from ..measurements.observations import Block, Observations
from ..solvers import Cholesky, Dual, first_choice
from ..solvers.cholesky import sufficient_statistics
from ..solvers.dual import compact
from ..solvers.problem import Gaussian

Evidence = Callable[[Gaussian, Tensor], Tensor]  # of a prior and a factor on the noise


def evidence_function(prior: Gaussian, data: Observations, once: bool = False) -> Evidence:
    """The log evidence of `data`, summarised now so that no call reads its N rows again."""
    data = group_entries(prior.space, data)
    kind = Cholesky if data.normal else first_choice(prior, data, direct=True)
    if kind is Dual:
        data = compact(prior, data)
    elif kind is Cholesky:
        data = sufficient_statistics(prior, data)
        if prior.slack is None and prior.root is None and not data.blocks and not once:
            return _spectral(data)

    def evidence(current: Gaussian, factor: Tensor) -> Tensor:
        return kind(replace(current, shared=prior.shared), data.scaled(factor)).log_evidence

    return evidence


def _spectral(data: Observations) -> Evidence:
    """With only two scales to learn, one eigendecomposition makes each step O(R)."""
    assert data.normal is not None
    values, vectors = torch.linalg.eigh(data.normal.gram)
    values, power = values.clamp_min(0), (vectors.mT @ data.normal.cross).square().sum(1)
    rest = replace(data, normal=None)

    def evidence(prior: Gaussian, factor: Tensor) -> Tensor:
        ratio = prior.outputscale / factor
        explained = (power * ratio / (1 + ratio * values)).sum() / factor
        return rest.scaled(factor).log_evidence(-explained, 0, (ratio * values).log1p().sum())

    return evidence


def require_identifiable(prior: Any, current: Gaussian, block: Block) -> None:
    """Refuse to learn both slack and noise from rows that cannot tell them apart."""
    scales = prior.raw_outputscale, prior.raw_slack
    if current.root is not None or not all(s is not None and s.requires_grad for s in scales):
        return
    design, space = block.design, current.space
    if isinstance(design, Entries):
        alike = len(design.indices.unique(dim=0)) == len(design)
    else:  # the same holds whenever Φ Φᵀ is a multiple of the identity
        probe = current.white(1, len(design), torch.Generator().manual_seed(0))
        image = design._forward(space, design._adjoint(space, probe))
        alike = bool(
            (image - probe * (image * probe).sum() / probe.square().sum()).norm()
            <= 1e-6 * image.norm()
        )
    if alike:
        raise ValueError(
            "slack and noise cannot both be learned when each entry is seen at most once: only "
            "slack + noise is identifiable. Pass the noise, or repeat some measurements"
        )
