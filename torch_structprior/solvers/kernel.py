"""The prior covariance of measurements, `Φ_a C Φ_bᵀ`."""

import torch
from torch import Tensor

from .._plumbing.compat import has_values, is_transformed
from .._sparse.matrix import Sparse
from ..covariances.base import scalar_variance
from ..measurements.design import Design
from ..structures.labelled import LISTABLE
from ..structures.outer import Dot, all_pairs, inner_product, matched_pairs
from .problem import Gaussian


def has_closed_kernel(prior: Gaussian, *designs: Design) -> bool:
    """Whether the kernel between these designs is best found from their rank-one factors."""
    if not prior.structure.has_outer_kernel or prior.two_scales() is None:
        return False
    wanted = prior.structure.size > LISTABLE
    wanted = wanted or any(design.prefers_factors for design in designs)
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
    spread = (prior.covariance.multiply(rows) for _, rows in a.dense_runs())
    return torch.cat([b.forward(rows) for rows in spread])


def kernel_diagonal(prior: Gaussian, design: Design) -> Tensor:
    """The diagonal of `Φ C Φᵀ`."""
    if has_closed_kernel(prior, design):
        return _closed_kernel(prior, design, design, matched_pairs)
    if (rows := _sparse_rows(prior, design)) is not None:
        return rows.with_values(rows.values.square()).times(prior.covariance.diagonal())
    pieces = (rows for _, rows in design.dense_runs())
    return torch.cat([(prior.covariance.multiply(rows) * rows).sum(1) for rows in pieces])


def _sparse_rows(prior: Gaussian, design: Design) -> Sparse | None:
    """`Φ V`, if it is sparse and C is diagonal, so that the kernel is a sparse product."""
    variances = prior.covariance.as_diagonal()
    if is_transformed() or variances is None or not has_values(variances):
        return None
    return design.sparse()


def _closed_kernel(prior: Gaussian, a: Design, b: Design, dot: Dot) -> Tensor:
    left = a.factors()
    right, scales = left if b is a else b.factors(), prior.two_scales()
    assert left and right and scales
    along, across = scales
    projected = prior.structure.outer_kernel(left, right, dot)
    if across is None:
        return along * projected
    return along * projected + across * (inner_product(left, right, dot) - projected)
