"""A prior with fixed numbers, in the form that GPyTorch's `register_prior` takes."""

import copy
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._checks.arrays import ShapeLike
from .._dense.linalg import identity
from .._plumbing.compat import anywhere
from .._plumbing.module import ExactModule
from ..covariances import Covariance, Dense, isotropic
from ..covariances.base import scalar_variance
from ..solvers.problem import Gaussian, Snapshot
from ..structures.bases import DenseBases
from ..structures.checks import as_entries
from .sampling import as_sample_shape

_SMALL = 1024  # coordinates up to which any K is frozen as a dense root


class FrozenPrior(gpytorch.priors.Prior, ExactModule):
    arg_constraints: dict[str, torch.distributions.constraints.Constraint] = {}
    support = torch.distributions.constraints.real
    has_rsample = True
    frozen_outputscale: Tensor
    frozen_slack: Tensor | None  # None at 0
    frozen_root: Tensor | None  # of K; None for the identity
    frozen_mean: Tensor | None

    def __init__(self, prior: Snapshot, dtype: torch.dtype) -> None:
        ExactModule.__init__(self, dtype, prior.outputscale.device)
        self._batch_shape, self._event_shape = torch.Size(), torch.Size(prior.structure.shape)
        self._transform, self.structure = None, copy.deepcopy(prior.structure)
        variance, own = scalar_variance(prior.latent), prior.latent_space is prior.structure
        unit = own and variance is not None and not anywhere(variance != 1)
        as_root = own and not unit and (prior.latent.is_dense or prior.latent.size <= _SMALL)
        # Any other K is kept as it is, on its device, and has no state.
        self._kept = None if unit or as_root else replace(prior, moving_mean=False)
        root = prior.latent.dense_root() if as_root else None
        if root is not None and not root.ndim:
            root = root * identity(prior.latent.size, self.device)
        self.register_buffer("frozen_outputscale", prior.outputscale)
        self.register_buffer("frozen_slack", prior.slack if torch.is_tensor(prior.slack) else None)
        self.register_buffer("frozen_root", root)
        self.register_buffer("frozen_mean", prior.mean)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        root = state.get(prefix + "frozen_root")
        has_latent = self.frozen_root is not None or self._kept is not None
        if root is not None and has_latent and len(root) == self.structure.rank:
            self.frozen_root, self._kept = self.frozen_outputscale.new_empty(root.shape), None
        super()._load_from_state_dict(state, prefix, *args)

    def _latent(self, device: torch.device) -> Covariance:
        if self.frozen_root is None:
            return isotropic(1.0, self.structure.rank, device)
        root = self.frozen_root.to(device)
        if root.shape[1] == len(root) and not anywhere(root.triu(1) != 0):
            return Dense.from_cholesky(root)
        return Dense.from_root(root)

    def _gaussian(self, device: torch.device) -> Gaussian:
        if self._kept is not None:
            return self._kept.gaussian()
        return Snapshot(
            DenseBases(self.structure, device),
            self._latent(device),
            self.frozen_outputscale.to(device),
            0.0 if self.frozen_slack is None else self.frozen_slack.to(device),
            None if self.frozen_mean is None else self.frozen_mean.to(device),
        ).gaussian()

    def log_prob(self, x: Tensor) -> Tensor:
        prior = self._gaussian(x.device)
        w = as_entries(self.structure, x, "the parameter")
        return prior.log_prob(w.to(prior.device)).to(x.device)

    def rsample(self, sample_shape: ShapeLike = ()) -> Tensor:
        shape = as_sample_shape(sample_shape, self.structure)
        return self._gaussian(self.device).sample(shape, None, self.dtype).to(self.device)

    def __repr__(self) -> str:
        return f"FrozenPrior({self.structure})"
