"""A prior with fixed numbers, in the form that GPyTorch's `register_prior` takes."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._support.module import ExactModule
from ..solvers.problem import Gaussian
from ..structures.checks import as_entries


class FrozenPrior(gpytorch.priors.Prior, ExactModule):
    arg_constraints: dict[str, Any] = {}
    support = torch.distributions.constraints.real
    has_rsample = True
    _FIELDS = ("outputscale", "slack", "root", "mean")

    def __init__(self, prior: Gaussian, dtype: torch.dtype) -> None:
        ExactModule.__init__(self, dtype, prior.device)
        self._batch_shape, self._event_shape = torch.Size(), torch.Size(prior.structure.shape)
        self._transform, self.structure = None, prior.structure
        for name in self._FIELDS:
            self.register_buffer(f"frozen_{name}", getattr(prior, name))

    def _gaussian(self, device: torch.device) -> Gaussian:
        tensors = {name: getattr(self, f"frozen_{name}") for name in self._FIELDS}
        moved: Any = {name: t.to(device) for name, t in tensors.items() if t is not None}
        return Gaussian(self.structure, **moved)

    def log_prob(self, x: Tensor) -> Tensor:
        return self._gaussian(x.device).log_prob(as_entries(self.structure, x, "the parameter"))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._gaussian(self.device).sample(tuple(sample_shape), None, self.dtype)

    def __repr__(self) -> str:
        return f"FrozenPrior({self.structure})"
