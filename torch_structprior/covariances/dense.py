"""A covariance that is held as a matrix."""

import torch
from torch import Tensor

from .._dense.linalg import (
    PsdFactor,
    Scaling,
    complement,
    identity,
    log_diagonal,
    log_volume,
    on_columns,
    psd_factor,
    solve_lower,
    solve_upper,
    zeroed,
)
from .._dense.rounding import EPS, rank_bound
from .._plumbing.compat import is_differentiated
from .base import Covariance


class Dense(Covariance):
    """A matrix C with `Bᵀ C B = L Lᵀ`, where B is the identity unless C is singular.

    The root is `S = C B L⁻ᵀ` and the whitener `W = L⁻¹ Bᵀ`, so that `W S = I`. No jitter is added.
    """

    is_dense = True

    def __init__(self, root: Tensor, factor: PsdFactor, scales: Tensor | None = None) -> None:
        self.root, self.factor, self._scales = root, factor, scales
        self.size, self.device = len(root), root.device
        self.null = self._null_basis()

    @classmethod
    def from_matrix(cls, matrix: Tensor, name: str | None, eps: float = EPS) -> "Dense":
        """`name` is blamed for a negative eigenvalue, and `eps` is the matrix's precision."""
        factor = psd_factor(matrix, name, eps)
        return cls(factor.root(matrix), factor)

    @classmethod
    def from_cholesky(cls, lower: Tensor) -> "Dense":
        return cls(lower, PsdFactor(lower))

    @classmethod
    def from_inverse_root(cls, upper: Tensor) -> "Dense":
        """`(U Uᵀ)⁻¹`, for an upper triangular U, so that the root `U⁻ᵀ` is lower triangular."""
        return cls.from_cholesky(solve_lower(upper.mT, identity(len(upper), upper.device)))

    @classmethod
    def from_root(cls, root: Tensor, eps: float = EPS, scales: Tensor | None = None) -> "Dense":
        """`S Sᵀ`, for S of full column rank whose rows are known to `eps` times their `scales`."""
        rank, lengths = root.shape[1], root.detach().norm(dim=1)
        scales = lengths if scales is None else scales
        zero = lengths <= rank_bound(len(root)) * scales
        root, scaling = zeroed(root, zero), Scaling.of(scales, zero)
        basis, upper = torch.linalg.qr(scaling.applied(root))
        inverse = scaling.weights(solve_upper(upper, basis.mT).mT)
        null = scaling.null_space(complement(basis.detach()))
        return cls(root, PsdFactor(identity(rank, root.device), inverse, null, eps), scales)

    def multiply(self, x: Tensor) -> Tensor:
        return x @ self.root @ self.root.mT

    def root_multiply(self, u: Tensor) -> Tensor:
        return u @ self.root.mT

    def root_transpose(self, x: Tensor) -> Tensor:
        return x @ self.root

    def whiten(self, x: Tensor) -> Tensor:
        inside = x if self.factor.basis is None else x @ self.factor.basis
        return on_columns(solve_lower, self.factor.lower, inside)

    def _whiten_transpose(self, u: Tensor) -> Tensor:
        inside = on_columns(solve_upper, self.factor.lower.mT, u)
        return inside if self.factor.basis is None else inside @ self.factor.basis.mT

    def solve(self, x: Tensor) -> Tensor:
        return self._whiten_transpose(self.whiten(x))

    def logdet(self) -> Tensor:
        if self.factor.basis is None:
            return 2 * log_diagonal(self.root)
        scales = self.scales().where(self.scales() > 0, 1.0)
        return log_volume(
            self.root / scales[:, None], scales, rank_bound(self.size, self.range_eps)
        )

    def diagonal(self) -> Tensor:
        return self.root.square().sum(1)

    def dense(self) -> Tensor:
        return self.root @ self.root.mT

    def dense_root(self) -> Tensor:
        return self.root

    @property
    def root_size(self) -> int:
        return self.root.shape[1]

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    @property
    def range_eps(self) -> float:
        return self.factor.eps

    def scales(self) -> Tensor:
        return super().scales() if self._scales is None else self._scales

    def _null_basis(self) -> Tensor:
        null = self.factor.null
        if null is None or not is_differentiated(self.root):
            return self.root[:, :0] if null is None else null
        # `Wᵀ Sᵀ N` is zero; it carries the derivatives of a null space that turns.
        turn = self._whiten_transpose(null.mT @ self.root)
        rows = null.mT - (turn - turn.detach())
        return solve_lower(torch.linalg.cholesky(rows @ rows.mT), rows).mT

    def project(self, x: Tensor) -> Tensor:
        return x - x @ self.null @ self.null.mT

    def project_dual(self, r: Tensor) -> Tensor:
        return self._whiten_transpose(r @ self.root) if self.singular else r

    def null_part(self, x: Tensor) -> Tensor:
        return x @ self.null
