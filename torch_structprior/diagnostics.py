"""The paper's comparisons (section 7.2). They are dense, and meant for small problems.

As in the paper, singular covariances enter through their pseudo-inverses. So the prior leaves
whatever is off the structure free, at slack 0 too, and exact measurements are dropped.
`StructuredPrior.condition` does neither.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._checks.arrays import Array, as_count
from ._checks.labels import held_labels
from ._dense.rounding import count_above, rank_bound
from ._dense.svd import svd
from ._plumbing.limits import require_memory
from .covariances import WithSlack
from .covariances.base import scalar_variance
from .inference.parameters import snapshot
from .inference.prior import StructuredPrior, checked_prior
from .measurements.checking import DesignLike, as_design, design_device, measured
from .measurements.observations import whitened
from .structures import Structure, unstructured

__all__ = ["Spectra", "maximum_likelihood_estimate", "precision_spectra", "truncated_svd_estimate"]


class Spectra(NamedTuple):
    """Singular values `(n,)` of square-root precisions, largest first and padded with zeros."""

    prior: Tensor
    likelihood: Tensor
    posterior: Tensor


class _Whitened:
    """The rows `√Σ⁻¹ Φ`, and their right side `√Σ⁻¹ y`."""

    def __init__(
        self, prior: StructuredPrior, design: DesignLike, y: Array | None, noise: Array
    ) -> None:
        self.prior = snapshot(checked_prior(prior), design_device(design, y))
        self.shape, size = prior.structure.shape, prior.structure.size
        require_memory(8 * size**2, f"an SVD on {size:.3g} entries", "use prior.condition")
        like = self.prior.outputscale.to(prior.dtype)
        if y is None:
            y = [0] * len(as_design(design, prior.structure, like))
        whole, labels = unstructured(self.shape), held_labels(prior)
        found = measured(design, y, noise, prior.structure, whole, None, like, labels)
        ((rows, targets, covariance, _),) = found.data.blocks
        self.rows = whitened(covariance, rows.dense())
        self.right = whitened(covariance, targets)
        if found.rows and not len(self.rows):
            raise ValueError("noise is 0, so the likelihood has no precision; use prior.condition")
        self.dtype, self.multi_output = found.dtype, found.multi_output

    def prior_rows(self) -> Tensor:
        """`√P₀⁻¹`, which leaves the part off the structure free unless the slack is finite."""
        prior = self.prior
        latent_space = prior.structure if prior.latent_space is None else prior.latent_space
        latent = prior.latent.scaled(prior.outputscale)
        belief = WithSlack(prior.bases, latent_space, latent, None)
        root = belief.dense_root()
        if latent.flat is not None and belief.flat is not None:
            root = root - belief.flat.project(root.mT).mT
        along = (
            root.mT / latent.diagonal()[:, None]
            if scalar_variance(latent) is not None
            else torch.linalg.pinv(root)
        )
        if not isinstance(prior.slack, Tensor):
            return along
        return torch.cat([along, prior.bases.complement.mT / prior.slack.sqrt()])

    def solve(self, rows: Tensor, right: Tensor, rank: int) -> Tensor:
        left, values, directions = svd(rows)
        rank = min(rank, count_above(values, rank_bound(max(rows.shape)) * values[:1]))
        w = (right.mT @ left[:, :rank] / values[:rank]) @ directions[:rank]
        return (w if self.multi_output else w[0]).unflatten(-1, self.shape).to(self.dtype)


def truncated_svd_estimate(
    prior: StructuredPrior,
    design: DesignLike,
    y: Array,
    noise: Array = 1.0,
    rank: int | None = None,
) -> Tensor:
    """Solve `[√Σ⁻¹ Φ; √P₀⁻¹] w = [√Σ⁻¹ y; √P₀⁻¹ mean]` with the largest `rank` singular values.

    `rank` is by default the structure's; with n it is the paper's plain stacked solve. The result
    is `shape`, or `(C, *shape)`. The other arguments are those of `prior.condition`.
    """
    system = _Whitened(prior, design, y, noise)
    rows, mean = system.prior_rows(), system.prior.mean
    right = rows.new_zeros(len(rows)) if mean is None else rows @ mean
    right = torch.cat([system.right, right[:, None].expand(-1, system.right.shape[1])])
    rank = prior.structure.rank if rank is None else as_count(rank, "rank", 0)
    return system.solve(torch.cat([system.rows, rows]), right, rank)


def maximum_likelihood_estimate(
    prior: StructuredPrior | Structure, design: DesignLike, y: Array, noise: Array = 1.0
) -> Tensor:
    """The least-squares W of least norm, `shape` or `(C, *shape)`. `prior` gives only the shape."""
    prior = StructuredPrior(prior) if isinstance(prior, Structure) else prior
    system = _Whitened(prior, design, y, noise)
    return system.solve(system.rows, system.right, prior.structure.size)


def precision_spectra(prior: StructuredPrior, design: DesignLike, noise: Array = 1.0) -> Spectra:
    """The singular values `(n,)` of `√P₀⁻¹`, of `√Σ⁻¹ Φ`, and of the two stacked."""
    system = _Whitened(prior, design, None, noise)
    rows, size = system.prior_rows().detach(), prior.structure.size
    # The triangular factor has the same singular values, and at most n rows.
    data = torch.linalg.qr(system.rows.detach(), mode="r").R

    def spectrum(matrix: Tensor) -> Tensor:
        values = torch.linalg.svdvals(matrix)
        return torch.nn.functional.pad(values, (0, size - len(values))).to(system.dtype)

    return Spectra(spectrum(rows), spectrum(data), spectrum(torch.cat([data, rows])))
