"""A covariance plus a few shared factors."""

import torch
from torch import Tensor

from .._dense.linalg import identity, log_diagonal, on_columns, solve_factored
from .._plumbing.lazy import lazy
from .base import Covariance


class LowRankUpdate(Covariance):
    """`B + U Uᵀ`, for U `(size, r)` within the range of the covariance B.

    By Woodbury's identity, with `M = I + Uᵀ B⁻¹ U`, its inverse is `B⁻¹ - B⁻¹ U M⁻¹ Uᵀ B⁻¹` and
    its determinant `det B · det M`.
    """

    def __init__(self, base: Covariance, factors: Tensor, scales: Tensor | None = None) -> None:
        """`scales` are those of U's rows, if they are what is left of larger ones."""
        self.base, self.factors = base, factors
        self._factor_scales = factors.detach().norm(dim=1) if scales is None else scales
        self.size, self.device = base.size, base.device
        self.grad_enabled = torch.is_grad_enabled()

    @lazy
    def _solved(self) -> Tensor:
        """`Uᵀ B⁻¹`, `(r, size)`."""
        return self.base.solve(self.factors.mT)

    @lazy
    def _lower(self) -> Tensor:
        """The Cholesky factor of M."""
        unit = identity(self.factors.shape[1], self.device)
        return torch.linalg.cholesky(unit + self._solved @ self.factors)

    def multiply(self, x: Tensor) -> Tensor:
        return self.base.multiply(x) + x @ self.factors @ self.factors.mT

    def root_multiply(self, u: Tensor) -> Tensor:
        own, shared = u.split([self.base.root_size, self.factors.shape[1]], -1)
        return self.base.root_multiply(own) + shared @ self.factors.mT

    def root_transpose(self, x: Tensor) -> Tensor:
        return torch.cat([self.base.root_transpose(x), x @ self.factors], -1)

    @property
    def root_size(self) -> int:
        return self.base.root_size + self.factors.shape[1]

    def solve(self, x: Tensor) -> Tensor:
        weights = on_columns(solve_factored, self._lower, x @ self._solved.mT)
        return self.base.solve(x) - weights @ self._solved

    def logdet(self) -> Tensor:
        return self.base.logdet() + 2 * log_diagonal(self._lower)

    def diagonal(self) -> Tensor:
        return self.base.diagonal() + self.factors.square().sum(1)

    @property
    def rank(self) -> int:
        return self.base.rank

    @property
    def range_eps(self) -> float:
        return self.base.range_eps

    def scales(self) -> Tensor:
        return self.base.scales().hypot(self._factor_scales)

    def project(self, x: Tensor) -> Tensor:
        return self.base.project(x)

    def project_dual(self, r: Tensor) -> Tensor:
        return self.base.project_dual(r)
