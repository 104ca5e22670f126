"""A prior's numbers at one moment, and the Gaussian that solvers make of them."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._dense.rounding import EPS, in_float64, membership_bound, precision, rank_bound
from .._plumbing.compat import has_values
from .._sparse.equations import MET
from ..covariances import Covariance, WithSlack
from ..covariances.slack import entry_variances
from ..measurements.observations import Observations
from ..structures import Structure, unstructured
from ..structures.base import entry_scales, precision_of, sparse_basis_of
from ..structures.bases import DenseBases
from ..structures.checks import require_entries
from ..structures.labelled import only_ties

# A tensor lies on a singular covariance's range within this many times the range's own error.
_RANGE_MARGIN = 16
_UNIT_STEP = 64.0  # so that the nodes of a common graph have one unit, whatever their degrees


def improper_error(what: str, infinite_slack: bool = True) -> ValueError:
    if infinite_slack:
        return ValueError(
            f"a prior with slack=inf is improper and has no {what}; use a finite slack"
        )
    return ValueError(
        f"this prior is flat in some directions, so it is improper and has no {what}; condition it "
        "on data, or fix those directions in the structure, as with sp.known_sums"
    )


def rough_units(scales: Tensor) -> Tensor | None:
    """The scales over their median, rounded coarsely. None if all are then 1."""
    if not has_values(scales):
        return None
    powers = ((scales / scales.median()).log() / math.log(_UNIT_STEP)).round()
    return _UNIT_STEP**powers if powers.any() else None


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
    base: Covariance | None = None  # of the entries, if K is what the structure left of it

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
        base = None if self.base is None else self.base.scaled(self.outputscale)
        return Gaussian(
            self.structure, space, covariance, self.mean, anchor, *rounding, infinite, base
        )


@dataclass(frozen=True)
class Gaussian:
    """`vec(W) = mean + V x` with `x ~ N(0, covariance)`, where V is the basis of `space`.

    Solvers work with x, the deviation from the mean, which has m = `space.rank` values.
    """

    orthonormal: ClassVar[bool] = True  # whether V is. That of a sum is not

    structure: Structure
    space: Structure
    covariance: Covariance
    mean: Tensor | None  # (n,); None for zero
    anchor: Tensor | None  # the same, unless hyperparameters move it: then a fixed member
    given_mean: Tensor | None = None
    mean_eps: float = EPS
    infinite_slack: bool = False
    base: Covariance | None = None  # of the entries, before the structure

    @property
    def device(self) -> torch.device:
        return self.covariance.device

    @property
    def proper(self) -> bool:
        return self.covariance.flat is None

    @property
    def flat_eps(self) -> float:
        """The precision to which the flat directions are known."""
        return EPS if self.covariance.flat is None else self.covariance.flat.eps

    @functools.cached_property
    def flat_units(self) -> Tensor | None:
        """Rough units `(m,)` in which to compare flat directions. None if all are alike."""
        flat = self.covariance.flat
        return rough_units(self.units()) if flat is not None and flat.exact_zeros else None

    def tensors_in_units(self, x: Tensor) -> Tensor:
        """`V x` over the entries' rough units, for an x that is over `flat_units`."""
        return self.space.expand_flat(x)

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

    def shift(self) -> Tensor | None:
        """The coordinates `(m,)` of `mean - anchor`, unless that is 0 whatever is learned."""
        if self.anchor is self.mean or self.mean is None:
            return None
        return self.space.reduce_flat(self.mean if self.anchor is None else self.mean - self.anchor)

    def centred(self, data: Observations) -> Observations:
        """`data` about the mean, given as they are about the anchor."""
        shift = self.shift()
        return data if shift is None else data.shifted(shift)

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
        elif flat.count == self.space.rank and sparse_basis_of(self.space) is not None:
            reached = self.space.entry_variances(flat.basis()) > 0  # whose zeros are exact
        else:
            tilt = max(membership_bound(EPS), rank_bound(0, precision_of(self.space).basis))
            reached = self.space.entry_variances(flat.basis()) > tilt**2
        return variances.masked_fill(reached, math.inf)

    def of_entries(self, root: Tensor, eps: float) -> Covariance:
        """Where V is not orthonormal: that of `V x`, for x with this root of precision `eps`."""
        raise NotImplementedError

    def deviation(self, w: Tensor) -> Tensor:
        """x for the entries w `(..., n)`."""
        return self.space.reduce_flat(w.double() if self.mean is None else w.double() - self.mean)

    def units(self) -> Tensor:
        """The scale `(m,)` of each coordinate. One that cannot vary borrows the largest."""
        scales = self.covariance.scales()
        largest = torch.cat([scales, scales.new_zeros(1)]).amax()
        return scales.where(scales > 0, largest.where(largest > 0, 1.0))

    def entry_units(self) -> Tensor:
        """The scale `(n,)` of each entry, or 0 where nothing states one."""
        units = entry_scales(self.space, self.covariance.scales())
        if self.base is None or self.space.identity_basis:
            return units
        return units.where(units > 0, self.base.scales())  # which fixed entries have too

    def off_range(self, x: Tensor) -> Tensor | None:
        """The part of x that is orthogonal to the covariance's range, if it can have one."""
        return (x - self.covariance.project(x)).detach() if self.covariance.singular else None

    def supports(
        self, w: Tensor, off: Tensor | None, eps: float = EPS, metric: Tensor | float = 1.0
    ) -> Tensor:
        """Whether w `(..., n)` lies on a support that its deviation misses by `off`.

        That is orthogonal to the support in the units `metric`, so `off / metric²` is an equation
        of the support. It must hold up to the rounding of its own terms, in any units. `eps` is the
        support's precision, if data have narrowed it.
        """
        space, wide = self.space, w.detach().double()
        inside = torch.ones(w.shape[:-1], dtype=torch.bool, device=w.device)
        if space is self.structure and space.rank < space.size:
            inside = space.contains(w.unflatten(-1, space.shape))
        # `contains` measures against the largest entry, which suits only entries of one unit.
        in_units = space is not self.structure or self.base is not None
        in_units = in_units and only_ties(space) and space.rank < space.size
        if off is None and not in_units:
            return inside
        off = wide.new_zeros(space.rank) if off is None else off
        equation, off = space.expand_flat(off / metric**2), space.expand_flat(off)
        if in_units:
            centred = wide if self.mean is None else wide - self.mean.detach()
            untied = centred - space.project_flat(centred)
            misses = [(equation, off), (untied, untied)]
        else:
            misses = [(equation, off)]
        eps = max(eps, self.covariance.range_eps, self.structure.eps)
        bound = max(membership_bound(precision(w.dtype)), _RANGE_MARGIN * eps)
        sizes, whole = self._term_sizes(wide, 4 * MET / bound)
        # Finding `off` mixes the entries in float64, and a draw may be what is left of larger ones.
        arithmetic = min(_RANGE_MARGIN * in_float64(eps), membership_bound(EPS))
        arithmetic = max(rank_bound(0), arithmetic)
        floor = arithmetic * (whole + self.covariance.scales().norm())
        for equation, off in misses:
            met = (equation * off).sum(-1) <= bound * (equation * sizes).norm(dim=-1)
            inside = inside & (met | (off.norm(dim=-1) <= floor))
        return inside

    def _term_sizes(self, w: Tensor, least: float) -> tuple[Tensor, Tensor]:
        """The length of w and the mean, in the unit of each entry and as it is.

        The first is at `least` this share of the prior's scale, which is what a draw came from.
        """
        given = [mean.detach().abs() for mean in (self.mean, self.given_mean) if mean is not None]
        sizes = sum(given, w.abs())
        whole = sizes.norm(dim=-1, keepdim=True)
        if not only_ties(self.space):  # whose basis mixes all entries
            return whole + least * self.covariance.scales().norm(), whole[..., 0]
        units = self.entry_units()
        level = (sizes / units.where(units > 0, math.inf)).norm(dim=-1, keepdim=True)
        # An entry with no variance has no unit, so it borrows the smallest.
        lent = units.where(units > 0, math.inf).amin() * level.where(units.any(), 1.0) + sizes
        own = (units * level).where(units > 0, lent).minimum(whole)
        return own + least * units, whole[..., 0]

    def log_prob(self, w: Tensor) -> Tensor:
        self.require_proper("density")
        x = self.deviation(w)
        inside = self.supports(w, self.off_range(x))
        return torch.where(inside, self.covariance.log_density(x), -math.inf).to(w.dtype)
