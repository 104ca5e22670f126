"""Independent values."""

import functools

import torch
from torch import Tensor

from .._dense.linalg import safe_sqrt
from .._plumbing.compat import anywhere
from .._sparse.matrix import Sparse
from .base import Covariance, DataPrecision, Preconditioner, SparseForm


class Diagonal(Covariance):
    """`diag(variances)`, for `(size,)` variances or one for all. A variance may be 0."""

    def __init__(self, variances: Tensor, size: int) -> None:
        self.variances, self.size, self.device = variances, size, variances.device

    def select(self, part: slice) -> "Diagonal":
        """The covariance of a run of the values."""
        variances = self.variances[part] if self.variances.ndim else self.variances
        return Diagonal(variances, part.stop - part.start)

    def precisions(self) -> Tensor:
        """1 / variance, and 0 where the variance is 0."""
        if not self.singular:
            return 1 / self.variances
        positive = self.variances > 0
        return positive / self.variances.where(positive, 1.0)

    def _deviations(self) -> Tensor:
        return safe_sqrt(self.variances) if self.singular else self.variances.sqrt()

    def multiply(self, x: Tensor) -> Tensor:
        return x * self.variances

    def root_multiply(self, u: Tensor) -> Tensor:
        return u * self._deviations()

    def root_transpose(self, x: Tensor) -> Tensor:
        return x * self._deviations()

    def solve(self, x: Tensor) -> Tensor:
        return x * self.precisions()

    def logdet(self) -> Tensor:
        logs = self.variances.where(self.variances > 0, 1.0).log()
        return logs.sum() if logs.ndim else logs * float(self.size)

    def diagonal(self) -> Tensor:
        return self.variances.expand(self.size)

    def whiten(self, x: Tensor) -> Tensor:
        if not self.singular:
            return x * self.variances.rsqrt()
        positive = self.diagonal() > 0
        return x[..., positive] * self.diagonal()[positive].rsqrt()

    def row_variances(self, rows: Sparse) -> Tensor:
        return rows.with_values(rows.values.square()).times(self.diagonal())

    def dense(self) -> Tensor:
        return self.diagonal().diag_embed()

    def dense_root(self) -> Tensor:
        if self.singular:
            return safe_sqrt(self.diagonal()).diag_embed()[:, self.diagonal() > 0]
        deviations = self.variances.sqrt()
        return deviations.diag_embed() if deviations.ndim else deviations

    def scaled(self, factor: Tensor) -> "Diagonal":
        return Diagonal(self.variances * factor, self.size)

    @functools.cached_property
    def singular(self) -> bool:
        return self.size > 0 and anywhere(self.variances == 0)

    @property
    def rank(self) -> int:
        return int(self.diagonal().count_nonzero()) if self.singular else self.size

    def project(self, x: Tensor) -> Tensor:
        return x * (self.variances > 0) if self.singular else x

    def null_part(self, x: Tensor) -> Tensor:
        return x[..., self.diagonal() == 0] if self.singular else x[..., :0]

    def as_diagonal(self) -> Tensor:
        return self.variances

    def sparse_form(self) -> SparseForm | None:
        return None if self.singular else SparseForm(Sparse.diagonal_matrix(1 / self.diagonal()))

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        if self.singular or data.diagonal is None:
            return None
        return Preconditioner.jacobi(self.precisions() + data.diagonal)


def isotropic(variance: float, size: int, device: torch.device) -> Diagonal:
    """`variance · I`."""
    return Diagonal(torch.full((), variance, dtype=torch.float64, device=device), size)


def as_independent(covariance: Covariance) -> Diagonal | None:
    """The covariance as a `Diagonal`, if it says that it is one."""
    if isinstance(covariance, Diagonal):
        return covariance
    variances = covariance.as_diagonal()
    return None if variances is None else Diagonal(variances, covariance.size)
