"""Covariances that are given by functions, such as their product, as those of posteriors are."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from .._dense.linalg import psd_root
from .noisy import SampledCovariance, SolvedCovariance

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
        **more: object,
    ) -> None:
        super().__init__(
            multiply=multiply, variances=variances, size=size, home=home, scale=scale, **more
        )
        self.multiply, self.variances = multiply, variances
        self.order, self.home, self.scale = size, home, scale

    def _matrix_shape(self) -> tuple[int, int]:
        return self.order, self.order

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


@dataclass(frozen=True)
class ExactOperations:
    """Functions of float64 rows, as `FunctionalCovariance.multiply` is."""

    solve: Callable[[Tensor], Tensor]
    logdet: Callable[[], Tensor]
    draw: Callable[[int], Tensor]


class ExactCovariance(FunctionalCovariance, SolvedCovariance):
    """A covariance whose solves, determinant and samples need no matrix either."""

    def __init__(
        self,
        multiply: Callable[[Tensor], Tensor],
        variances: Callable[[], Tensor],
        size: int,
        home: str,
        scale: Tensor,
        exact: ExactOperations,
    ) -> None:
        super().__init__(multiply, variances, size, home, scale, exact=exact)
        self.exact = exact

    def _solve_columns(self, rhs: Tensor) -> Tensor:
        rows = self.exact.solve(rhs.mT.to(self.home, torch.float64))
        return rows.mT.to(rhs) / self.scale[..., None, None]

    def logdet(self) -> Tensor:
        return self.exact.logdet().to(self.scale) + self.order * self.scale.log()

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = self.exact.draw(num_samples * self.batch_shape.numel()).to(self.scale)
        return draws.view(num_samples, *self.shape[:-1]) * self.scale.sqrt()[..., None]
