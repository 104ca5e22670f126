"""A prior with fixed numbers, in the form that GPyTorch's `register_prior` takes."""

import copy
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._support.arrays import ShapeLike, anywhere
from .._support.module import ExactModule
from ..covariances import Covariance, Dense, isotropic
from ..solvers.kernel import scalar_variance
from ..solvers.problem import Gaussian, Snapshot
from ..structures.bases import DenseBases
from ..structures.checks import as_entries
from .sampling import as_sample_shape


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
        identity = scalar_variance(prior.latent) is not None
        self.register_buffer("frozen_outputscale", prior.outputscale)
        self.register_buffer("frozen_slack", prior.slack if torch.is_tensor(prior.slack) else None)
        self.register_buffer("frozen_root", None if identity else prior.latent.dense_root())
        self.register_buffer("frozen_mean", prior.mean)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        root = state.get(prefix + "frozen_root")
        if root is not None and self.frozen_root is not None and len(root) == len(self.frozen_root):
            self.frozen_root = self.frozen_root.new_empty(root.shape)  # its rank may differ
        super()._load_from_state_dict(state, prefix, *args)

    def _latent(self, device: torch.device) -> Covariance:
        if self.frozen_root is None:
            return isotropic(1.0, self.structure.rank, device)
        root = self.frozen_root.to(device)
        if root.shape[1] == len(root) and not anywhere(root.triu(1) != 0):
            return Dense.from_cholesky(root)
        return Dense.from_matrix(root @ root.mT, None)

    def _gaussian(self, device: torch.device) -> Gaussian:
        return Snapshot(
            DenseBases(self.structure, device),
            self._latent(device),
            self.frozen_outputscale.to(device),
            0.0 if self.frozen_slack is None else self.frozen_slack.to(device),
            None if self.frozen_mean is None else self.frozen_mean.to(device),
        ).gaussian()

    def log_prob(self, x: Tensor) -> Tensor:
        return self._gaussian(x.device).log_prob(as_entries(self.structure, x, "the parameter"))

    def rsample(self, sample_shape: ShapeLike = ()) -> Tensor:
        shape = as_sample_shape(sample_shape, self.structure)
        return self._gaussian(self.device).sample(shape, None, self.dtype)

    def __repr__(self) -> str:
        return f"FrozenPrior({self.structure})"
