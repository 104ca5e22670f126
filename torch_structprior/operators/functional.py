"""Covariances that are known by what they do, as posteriors are."""

from collections.abc import Callable

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator, RootLinearOperator
from torch import Tensor

from .._linalg import psd_root
from .base import MatrixFreeOperator


class FunctionalCovariance(MatrixFreeOperator):
    """A symmetric matrix from `multiply`, which maps float64 rows `(..., size)` on the device
    `home`, and from `variances`, which gives its diagonal."""

    def __init__(
        self,
        multiply: Callable[[Tensor], Tensor],
        variances: Callable[[], Tensor],
        size: int,
        home: str,
        scale: Tensor,
    ) -> None:
        super().__init__(multiply=multiply, variances=variances, size=size, home=home, scale=scale)
        self.multiply, self.variances = multiply, variances
        self.order, self.home, self.scale = size, home, scale

    def _matrix_shape(self) -> tuple[int, int]:
        return self.order, self.order

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        product = self.multiply(rhs.mT.to(self.home, torch.float64))
        return product.mT.to(rhs) * self.scale[..., None, None]

    def _diagonal(self) -> Tensor:
        return self.variances().to(self.scale) * self.scale[..., None]

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """An exact dense root: the inherited one adds jitter, or approximates."""
        matrix = self._replace(scale=torch.ones((), dtype=torch.float64, device=self.device))
        dense = matrix.to_dense()
        root = psd_root((dense + dense.mT) / 2, None, eps=1e-13).to(self.dtype)
        return SharedRoot(root * self.scale.sqrt()[..., None, None])


class SharedRoot(RootLinearOperator):
    """`root rootᵀ`, whose diagonal is computed once for batches that share the root."""

    def _diagonal(self) -> Tensor:
        if not isinstance(self.root, DenseLinearOperator):
            return super()._diagonal()
        root = self.root.tensor
        once = tuple(slice(0, 1) if step == 0 else slice(None) for step in root.stride()[:-2])
        return torch.linalg.vector_norm(root[once], dim=-1).square().expand(root.shape[:-1])
