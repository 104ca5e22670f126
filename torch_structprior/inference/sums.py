"""Priors that add."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn, cast

import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._checks.arrays import Array, as_float, require_finite
from .._checks.labels import agreeing, held_labels
from .._dense.rounding import EPS
from .._plumbing.module import ExactModule, cached
from .._plumbing.shared import SharedModule
from ..covariances import isotropic
from ..covariances.base import scalar_variance
from ..covariances.given_structure import condition
from ..solvers.problem import Gaussian
from ..structures import unstructured
from ..structures.base import sparse_basis_of
from ..structures.checks import as_entries, require_labels
from .covariance_operator import matrix_free
from .experiment import Form
from .merging import merged
from .parameters import snapshot, source_of
from .prior import Prior, StructuredPrior
from .stacking import Layout
from .sum_density import density_of_sum


class Sum(ExactModule, SharedModule, Prior):
    """The prior of the sum of independent tensors of one shape. `prior + prior` makes one.

    Attributes:
        parts: the priors that were added, in order. Learning trains them in place.
        structure: that of any tensor of this shape.
    """

    def __init__(self, parts: Sequence[StructuredPrior]) -> None:
        first, *others = parts
        for part in others:
            if part.structure.shape != first.structure.shape:
                raise ValueError(
                    f"the parts of a sum must have one shape, but {first.structure} has "
                    f"{first.structure.shape} and {part.structure} has {part.structure.shape}"
                )
        if any(part.fixed_slack == torch.inf for part in parts):
            raise ValueError(
                "a prior with slack=inf cannot be part of a sum, since it would take all that is "
                "off its structure from the others; use a finite slack"
            )
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        device = next((part.device for part in parts if part.device.type != "cpu"), first.device)
        super().__init__(dtype, device)
        self.parts = nn.ModuleList(parts)  # type: ignore[assignment,misc]
        self.structure = unstructured(first.structure.shape).to(device, dtype)
        self.axis_labels = agreeing(*map(held_labels, parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def covariance(self) -> LinearOperator:
        """The n×n covariance of `vec(W)`."""
        self._require_proper("covariance")
        return matrix_free(self._gaussian(self.device), self.dtype)

    def log_prob(self, W: Array) -> Tensor:
        """The log-density `(...)` of W `(..., *shape)` on the support, and -inf off it."""
        self._require_proper("density")
        require_labels(self, W, "W", self.structure.shape)
        w = as_entries(self.structure, as_float(W, "W", self))
        require_finite(w, "W")
        prior = self._gaussian(w.device)
        if prior.orthonormal:
            return prior.log_prob(w)
        return density_of_sum(
            prior, prior.covariance.dense_root(), w.new_zeros(prior.space.rank).double(), w
        )

    def as_gpytorch_prior(self) -> NoReturn:
        raise NotImplementedError(
            "as_gpytorch_prior does not take a sum of priors; give each part a parameter of its own"
        )

    def _forms(self, device: torch.device, levels: Sequence[Tensor | None] = ()) -> list[Form]:
        """Merged, if the parts allow that, and stacked."""
        means = levels or [None] * len(self.parts)
        layouts: list[Layout] = []

        def parts() -> list[Gaussian]:
            pairs = zip(self.parts, means, strict=True)
            return [_in_ties(snapshot(part, device, mean).gaussian()) for part, mean in pairs]

        def stacked() -> Gaussian:
            current = parts()
            if not layouts:
                layouts.append(Layout(self.structure, current))
            return layouts[0].gaussian(current)

        def as_one() -> Gaussian:
            return cast(Gaussian, merged(self.structure, parts()))

        may_merge = any(getattr(source_of(part), "is_stationary", False) for part in self.parts)
        with torch.no_grad():
            return [as_one, stacked] if may_merge and as_one() is not None else [stacked]


def _in_ties(part: Gaussian) -> Gaussian:
    """K = I on a structure with no sparse basis, as its ties under equations, which have one."""
    structure, variance = part.structure, scalar_variance(part.covariance)
    if variance is None or sparse_basis_of(part.space) is not None:
        return part
    unit = isotropic(1.0, structure.size, part.device)
    given = cached(
        structure, ("identity", part.device), lambda: condition(unit, structure, None, EPS, True)
    )
    return replace(part, space=given.space, covariance=given.covariance.scaled(variance))


def _added(left: Prior, right: Prior) -> Sum:
    return Sum([*left.parts, *right.parts])


Prior._add = staticmethod(_added)
