"""A prior's numbers at one moment, and the Gaussian that solvers make of them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._dense.rounding import EPS, membership_bound, precision
from ..covariances import Covariance, WithSlack
from ..covariances.slack import entry_variances
from ..measurements.observations import Observations
from ..structures import Structure, unstructured
from ..structures.bases import DenseBases
from ..structures.checks import require_entries
from ..structures.labelled import only_ties

# A tensor lies on a singular covariance's range within this many times the range's own error.
_RANGE_MARGIN = 16


def improper_error(what: str, infinite_slack: bool = True) -> ValueError:
    if infinite_slack:
        return ValueError(
            f"a prior with slack=inf is improper and has no {what}; use a finite slack"
        )
    return ValueError(
        f"this prior is flat in some directions, so it is improper and has no {what}; condition it "
        "on data, or fix those directions in the structure, as with sp.known_sums"
    )


@dataclass(frozen=True)
class Snapshot:
    """`N(mean, outputscale · V K Vᵀ + slack · (I - P))`, in float64."""

    bases: DenseBases  # the structure. Reuse this object to form its dense bases only once
    latent: Covariance  # K, in the coordinates of `latent_space`
    outputscale: Tensor
    slack: Tensor | float  # a tensor, unless it is fixed at 0 or inf
    mean: Tensor | None  # (n,); None for zero
    # Ties whose linear space holds the structure's, if K is in their coordinates and not its own.
    latent_space: Structure | None = None
    moving_mean: bool = False  # whether hyperparameters move the mean
    given_mean: Tensor | None = None  # (n,), if the mean is what the structure left of another
    mean_eps: float = EPS  # the precision in which that was given

    @property
    def structure(self) -> Structure:
        return self.bases.structure

    def gaussian(self) -> "Gaussian":
        """Choose the coordinates and the covariance. Nothing after this asks about the slack."""
        along = self.latent.scaled(self.outputscale)
        latent_space = self.structure if self.latent_space is None else self.latent_space
        space, covariance = unstructured(self.structure.shape), along
        if isinstance(self.slack, Tensor) or self.slack == math.inf:
            slack = self.slack if isinstance(self.slack, Tensor) else None
            covariance = WithSlack(self.bases, latent_space, along, slack)
        else:
            space = latent_space
        anchor = self.structure.offset_flat(along.device) if self.moving_mean else self.mean
        infinite = not isinstance(self.slack, Tensor) and self.slack == math.inf
        rounding = self.given_mean, self.mean_eps
        return Gaussian(self.structure, space, covariance, self.mean, anchor, *rounding, infinite)


@dataclass(frozen=True)
class Gaussian:
    """`vec(W) = mean + V x` with `x ~ N(0, covariance)`, where V is the basis of `space`.

    Solvers work with x, the deviation from the mean, which has m = `space.rank` values.
    """

    structure: Structure
    space: Structure
    covariance: Covariance
    mean: Tensor | None  # (n,); None for zero
    anchor: Tensor | None  # the same, unless hyperparameters move it: then a fixed member
    given_mean: Tensor | None = None
    mean_eps: float = EPS
    infinite_slack: bool = False

    @property
    def device(self) -> torch.device:
        return self.covariance.device

    @property
    def proper(self) -> bool:
        return self.covariance.flat is None

    def require_proper(self, what: str) -> None:
        if not self.proper:
            raise improper_error(what, self.infinite_slack)

    def require_evidence(self) -> None:
        """A singular precision has a constant that defines the evidence. Slack inf has none."""
        if self.infinite_slack:
            raise improper_error("evidence")

    def two_scales(self) -> tuple[Tensor, Tensor | None] | None:
        """a and b, if the entries' covariance is `a · P + b · (I - P)`. b is None for 0."""
        scales = self.covariance.two_scales()
        return (
            scales if scales and (scales[1] is not None or self.space is self.structure) else None
        )

    def mean_sizes(self) -> Tensor | None:
        """The size `(n,)` of the terms that each entry of the mean was computed from."""
        if self.mean is None:
            return None
        sizes = self.mean.detach().abs()
        if not only_ties(self.space):  # whose basis mixes all entries
            sizes = sizes.amax().expand(len(sizes))
        return sizes if self.given_mean is None else sizes + self.given_mean.detach().abs()

    def centred(self, data: Observations) -> Observations:
        """`data` about the mean, given as they are about the anchor."""
        if self.anchor is self.mean or self.mean is None:
            return data
        shift = self.mean if self.anchor is None else self.mean - self.anchor
        return data.shifted(self.space.reduce_flat(shift))

    def tensors(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """The tensors `(..., *shape)` that deviate from the mean by x."""
        require_entries(self.structure, math.prod(x.shape[:-1]), dtype)
        w = self.space.expand_flat(x.to(dtype, copy=True))
        return (w if self.mean is None else w + self.mean.to(dtype)).unflatten(-1, self.space.shape)

    def sample(
        self, shape: tuple[int, ...], generator: torch.Generator | None, dtype: torch.dtype
    ) -> Tensor:
        self.require_proper("samples")
        draws = self.covariance.draw(math.prod(shape), generator)
        return self.tensors(draws.reshape(*shape, draws.shape[-1]), dtype)

    def variance(self) -> Tensor:
        """Each entry's variance, `(n,)`."""
        require_entries(self.structure)
        variances, flat = entry_variances(self.space, self.covariance), self.covariance.flat
        if flat is None:
            return variances
        if only_ties(self.space):
            reached = self.space.diagonal_variances(flat.reach().double()) > 0
        else:
            reached = self.space.entry_variances(flat.basis()) > membership_bound(EPS) ** 2
        return variances.masked_fill(reached, math.inf)

    def deviation(self, w: Tensor, eps: float = EPS) -> tuple[Tensor, Tensor]:
        """x for the entries w `(..., n)`, and how far rounding may have moved it from a support.

        That allowance is negative where w is not in `space` at all. `eps` is the support's
        precision, if data have narrowed it.
        """
        wide = w.double()
        size = wide.detach().norm(dim=-1)
        if self.mean is not None:
            wide, size = wide - self.mean, size + self.mean.detach().norm()
        if self.given_mean is not None:
            size = size + self.given_mean.detach().norm()
        eps = max(eps, self.covariance.range_eps, self.structure.eps)
        bound = max(membership_bound(precision(w.dtype)), _RANGE_MARGIN * eps)
        allowance = bound * size
        if self.space is not self.structure:
            allowance = allowance - (wide - self.space.project_flat(wide)).detach().norm(dim=-1)
        elif self.space.rank < self.space.size:
            allowance = allowance.where(self.space.contains(w.unflatten(-1, self.space.shape)), -1)
        return self.space.reduce_flat(wide), allowance

    def log_density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The density on the support at x, and the distance from the support."""
        distance = (x - self.covariance.project(x)).detach().norm(dim=-1)
        return self.covariance.log_density(x), distance

    def log_prob(self, w: Tensor) -> Tensor:
        self.require_proper("density")
        x, allowance = self.deviation(w)
        result, distance = self.log_density(x)
        return torch.where(distance <= allowance, result, -math.inf).to(w.dtype)
