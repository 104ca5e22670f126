"""The paper's prior, which shrinks the structured part of a tensor and leaves the rest free."""

import math

import torch
from torch import Tensor

from .._dense.rounding import EPS, membership_bound
from .on_structure import OnStructure, entry_variances
from .slack import WithSlack


def improper_error(what: str) -> ValueError:
    return ValueError(f"a prior with slack=inf is improper and has no {what}; use a finite slack")


class Improper(OnStructure):
    """`V K Vᵀ + ∞ · (I - P)`, with K the covariance `along` the structure.

    Only its precision `V K⁻¹ Vᵀ` is a matrix.
    """

    def with_slack(self, slack: Tensor) -> WithSlack:
        """The proper prior that has this slack instead."""
        return WithSlack(self.bases, self.latent_space, self.along, slack)

    def multiply(self, x: Tensor) -> Tensor:
        raise improper_error("covariance")

    def root_multiply(self, u: Tensor) -> Tensor:
        raise improper_error("samples")

    def root_transpose(self, x: Tensor) -> Tensor:
        raise improper_error("kernel")

    def solve(self, x: Tensor) -> Tensor:
        return self.joined(self.along.solve(self.split(x)[0]))

    def whiten(self, x: Tensor) -> Tensor:
        return self.along.whiten(self.split(x)[0])

    def logdet(self) -> Tensor:
        raise improper_error("density")

    def diagonal(self) -> Tensor:
        along = entry_variances(self.latent_space, self.along)
        free = self.structure.leverage(along) < 1 - membership_bound(EPS)
        return torch.where(free, math.inf, along)

    def dense_root(self) -> Tensor:
        """The root of the finite part alone. `bases.complement` spans the free part."""
        return self.along_root()

    def scales(self) -> Tensor:
        # A flat direction has no scale of its own, so it borrows that of the structured part.
        scales = self.along_scales()
        return scales.where(scales > 0, scales.amax().where(scales.any(), 1.0))
