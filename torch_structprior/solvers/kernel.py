"""The prior covariance of measurements, `Φ_a C Φ_bᵀ`."""

import torch
from torch import Tensor

from .._plumbing.compat import has_values, is_transformed
from .._sparse.matrix import Sparse
from ..covariances import Covariance, WithSlack
from ..measurements.design import Design
from ..measurements.outer_products import OuterProductDesign
from ..structures.labelled import LISTABLE
from ..structures.outer import Dot, all_pairs, inner_product, matched_pairs
from .problem import Gaussian


def scalar_variance(covariance: Covariance) -> Tensor | None:
    """c, if the covariance is `c · I`."""
    variances = covariance.as_diagonal()
    return variances if variances is not None and variances.ndim == 0 else None


def two_scales(prior: Gaussian) -> tuple[Tensor, Tensor | None] | None:
    """a and b, if the entries' covariance is `a · P + b · (I - P)`. b is None for 0."""
    covariance = prior.covariance
    if isinstance(covariance, WithSlack):
        along = scalar_variance(covariance.along)
        return (
            None
            if along is None or covariance.latent_space is not prior.structure
            else (along, covariance.slack)
        )
    along = scalar_variance(covariance)
    return None if along is None or prior.space is not prior.structure else (along, None)


def has_closed_kernel(prior: Gaussian, *designs: Design) -> bool:
    """Whether the kernel between these designs is best found from their rank-one factors."""
    if not prior.structure.has_outer_kernel or two_scales(prior) is None:
        return False
    wanted = prior.structure.size > LISTABLE
    wanted = wanted or any(isinstance(design, OuterProductDesign) for design in designs)
    return wanted and all(design.select(slice(0, 0)).factors() for design in designs)


def kernel(prior: Gaussian, a: Design, b: Design) -> Tensor:
    """`Φ_a C Φ_bᵀ`, a few rows of `a` at a time."""
    if has_closed_kernel(prior, a, b):
        return _closed_kernel(prior, a, b, all_pairs)
    left, right = _sparse_rows(prior, a), _sparse_rows(prior, b)
    if left is not None and right is not None:
        if (variance := scalar_variance(prior.covariance)) is not None:
            return variance * (left @ right.T).dense()
        return (left @ right.T.scaled(prior.covariance.diagonal())).dense()
    spread = map(prior.covariance.multiply, a.dense_chunks(prior.space))
    return torch.cat([b.forward(prior.space, rows) for rows in spread])


def kernel_diagonal(prior: Gaussian, design: Design) -> Tensor:
    """The diagonal of `Φ C Φᵀ`."""
    if has_closed_kernel(prior, design):
        return _closed_kernel(prior, design, design, matched_pairs)
    if (rows := _sparse_rows(prior, design)) is not None:
        return rows.with_values(rows.values.square()).times(prior.covariance.diagonal())
    pieces = design.dense_chunks(prior.space)
    return torch.cat([(prior.covariance.multiply(rows) * rows).sum(1) for rows in pieces])


def _sparse_rows(prior: Gaussian, design: Design) -> Sparse | None:
    """`Φ V`, if it is sparse and C is diagonal, so that the kernel is a sparse product."""
    variances = prior.covariance.as_diagonal()
    if is_transformed() or variances is None or not has_values(variances):
        return None
    return design.sparse_in(prior.space)


def _closed_kernel(prior: Gaussian, a: Design, b: Design, dot: Dot) -> Tensor:
    left = a.factors()
    right, scales = left if b is a else b.factors(), two_scales(prior)
    assert left and right and scales
    along, across = scales
    projected = prior.structure.outer_kernel(left, right, dot)
    if across is None:
        return along * projected
    return along * projected + across * (inner_product(left, right, dot) - projected)
