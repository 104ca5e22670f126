"""The density of W under a sum, where many coordinates give one W. It takes a dense root."""

import torch
from torch import Tensor

from .._dense.linalg import narrowed
from .._dense.rounding import EPS, count_above, rank_bound
from .._plumbing.limits import require_memory
from ..covariances import Dense
from ..solvers.problem import Gaussian
from ..structures.base import precision_of
from ..structures.labelled import only_ties
from .shares import parts_of


def density_of_sum(
    prior: Gaussian, root: Tensor, centre: Tensor, w: Tensor, eps: float = EPS
) -> Tensor:
    """At w `(..., n)`, for coordinates about `centre` with this root, whose precision is `eps`.

    With C outputs, `centre` is `(C, m)` and w `(..., C, n)`.
    """
    whole, parts = prior.structure, [part.prior for part in parts_of(prior)]
    require_memory(8 * whole.size * prior.space.rank, "the density of a sum", "use predict")
    entries = prior.space.expand_flat(root.mT).mT
    # The parts may cancel, so rounding is judged against what each was before.
    squares = [_squared_scales(part) for part in parts if part.covariance.rank]
    scales = sum(squares, entries.detach().square().sum(1)).sqrt()
    scales = scales + prior.space.expand_flat(root.detach().norm(dim=1)).abs().amax() * (
        not squares
    )
    eps = max(eps, prior.covariance.range_eps, *(precision_of(p.structure).basis for p in parts))
    values = torch.linalg.svdvals(entries.detach() / scales.where(scales > 0, 1.0)[:, None])
    rank = count_above(values, rank_bound(max(entries.shape), eps) * max(float(values.norm()), 1))
    covariance = Dense.from_root(narrowed(entries, rank, scales), eps, scales)
    means = prior.tensors(centre, torch.float64).reshape(-1, whole.size)
    densities = [Gaussian(whole, whole, covariance, mean, mean, prior.given_mean) for mean in means]
    if centre.ndim == 1:
        return densities[0].log_prob(w)
    pairs = zip(densities, w.expand(*w.shape[:-2], *means.shape).unbind(-2), strict=True)
    return torch.stack([density.log_prob(own) for density, own in pairs], -1)


def _squared_scales(part: Gaussian) -> Tensor:
    squares = part.covariance.scales().square()
    if only_ties(part.space):
        return part.space.diagonal_variances(squares)
    return (squares.sum() / part.space.size).expand(part.space.size)
