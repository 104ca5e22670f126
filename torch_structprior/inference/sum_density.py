"""The density of W under a sum, where many coordinates give one W. It takes a dense root."""

import torch
from torch import Tensor

from .._dense.rounding import EPS
from ..solvers.problem import Gaussian


def density_of_sum(
    prior: Gaussian, root: Tensor, centre: Tensor, w: Tensor, eps: float = EPS
) -> Tensor:
    """At w `(..., n)`, for coordinates about `centre` with this root, whose precision is `eps`.

    With C outputs, `centre` is `(C, m)` and w `(..., C, n)`.
    """
    whole, covariance = prior.structure, prior.of_entries(root, eps)
    means = prior.tensors(centre, torch.float64).reshape(-1, whole.size)
    densities = [Gaussian(whole, whole, covariance, mean, mean, prior.given_mean) for mean in means]
    if centre.ndim == 1:
        return densities[0].log_prob(w)
    pairs = zip(densities, w.expand(*w.shape[:-2], *means.shape).unbind(-2), strict=True)
    return torch.stack([density.log_prob(own) for density, own in pairs], -1)
