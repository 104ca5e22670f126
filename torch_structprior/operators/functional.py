"""Covariances that are known by what they do, as posteriors are."""

from collections.abc import Callable

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from .._support.linalg import psd_root
from .noisy import SampledCovariance

_PRODUCT_EPS = 1e-13  # the relative error of `multiply`: a float64 solve loses a few digits


class FunctionalCovariance(SampledCovariance):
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
        root = psd_root((dense + dense.mT) / 2, None, eps=_PRODUCT_EPS).to(self.dtype)
        square = torch.nn.functional.pad(root, (0, self.order - root.shape[1]))
        return RootLinearOperator(square * self.scale.sqrt()[..., None, None])
