"""The covariance of a structured prior."""

import math
from collections.abc import Callable
from functools import partial

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from .._checks.arrays import as_scale, as_tensor
from .._dense.linalg import identity, psd_root, try_cholesky
from .._plumbing.compat import anywhere
from .base import MatrixFreeOperator
from .basis import BasisOperator, sandwich_diagonal, sandwich_entries
from .density import as_columns
from .noisy import SolvedCovariance


class _Split(MatrixFreeOperator):
    """`outputscale · V K Vᵀ + slack · (I - V Vᵀ)` for any square K: a covariance or its root."""

    _batched = {"outputscale": 0, "slack": 0, "latent_covariance": 2, "basis": 2}

    def __init__(
        self,
        basis: BasisOperator,
        outputscale: Tensor,
        slack: Tensor | None,
        latent_covariance: Tensor | None,
    ) -> None:
        super().__init__(
            basis=basis, outputscale=outputscale, slack=slack, latent_covariance=latent_covariance
        )
        self.basis, self.outputscale, self.slack = basis, outputscale, slack
        self.latent_covariance = latent_covariance

    def _matrix_shape(self) -> tuple[int, int]:
        return self.basis.size(-2), self.basis.size(-2)

    def _transpose_nonbatch(self) -> LinearOperator:
        core = self.latent_covariance
        return self if core is None else self._replace(latent_covariance=core.mT)

    def _matmul(self, rhs: Tensor) -> Tensor:
        reduced = self.basis._t_matmul(rhs)
        inner = reduced if self.latent_covariance is None else self.latent_covariance @ reduced
        result = self.basis._matmul(inner * self.outputscale[..., None, None])
        if self.slack is None:
            return result
        return result + (rhs - self.basis._matmul(reduced)) * self.slack[..., None, None]

    def _combine(self, sandwich: Callable[[Tensor | None], Tensor], unit: Tensor | int) -> Tensor:
        """Some entries, from the same entries of `sandwich(K) = V K Vᵀ` and of the identity."""
        result = sandwich(self.latent_covariance) * self.outputscale[..., None]
        if self.slack is None:
            return result
        return result + (unit - sandwich(None)) * self.slack[..., None]

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._combine(
            partial(sandwich_entries, self.basis, rows, columns),
            (rows == columns).to(self.dtype),
        )

    def _diagonal(self) -> Tensor:
        return self._combine(partial(sandwich_diagonal, self.basis), 1).contiguous()


class StructuredCovarianceLinearOperator(_Split, SolvedCovariance):
    """`outputscale · V K Vᵀ + slack · (I - V Vᵀ)` `(..., n, n)`.

    Products, entries, roots, solves and the log-determinant are exact, and factorise at most K.

    Args:
        basis: V `(n, R)`, from `Structure.basis()`.
        outputscale: `(...)`. The variance along the structure.
        slack: `(...)`. The variance off it. At 0 the operator is singular, unless R = n.
        latent_covariance: K `(..., R, R)`, or None for the identity.
    """

    def __init__(
        self,
        basis: BasisOperator,
        outputscale: Tensor | float = 1.0,
        slack: Tensor | float | None = 0.0,
        latent_covariance: Tensor | LinearOperator | None = None,
    ) -> None:
        if not isinstance(basis, BasisOperator):
            raise TypeError(f"basis must come from Structure.basis(), but is {type(basis)}")
        if not torch.is_tensor(outputscale):
            outputscale = as_scale(outputscale, "outputscale").to(basis.device, basis.dtype)
        if slack is not None and not torch.is_tensor(slack):
            slack = as_scale(slack, "slack").to(basis.device, basis.dtype) if slack else None
        for name, scale in (("outputscale", outputscale), ("slack", slack)):
            # Not on a GPU, where every rebuilt operator would wait for the answer.
            if scale is not None and scale.device.type == "cpu" and anywhere(~(scale >= 0)):
                raise ValueError(f"{name} must be non-negative, but is {scale.min():g}")
        if basis.dtype != outputscale.dtype:
            dtype = torch.promote_types(basis.dtype, outputscale.dtype)
            basis, outputscale = basis.to(dtype), outputscale.to(dtype)
        core = None
        if latent_covariance is not None:
            core = as_tensor(latent_covariance, "latent_covariance").to(basis.dtype)
            if core.shape[-2:] != (basis.size(-1),) * 2:
                raise ValueError(
                    f"latent_covariance has shape {tuple(core.shape)}, "
                    f"but the basis has {basis.size(-1)} columns"
                )
        super().__init__(basis, outputscale, None if slack is None else slack.to(basis.dtype), core)

    def _latent_root(self) -> Tensor | None:
        core = self.latent_covariance
        if core is None:
            return None
        lower = try_cholesky(core)
        if lower is not None:
            return lower
        eps, rank = torch.finfo(self.dtype).eps, core.shape[-1]
        roots = [
            psd_root(k.double(), "latent_covariance", eps) for k in core.reshape(-1, rank, rank)
        ]
        padded = [torch.nn.functional.pad(root, (0, rank - root.shape[1])) for root in roots]
        return torch.stack(padded).reshape(core.shape).to(self.dtype)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """The exact n×n root `√outputscale · V L Vᵀ + √slack · (I - V Vᵀ)`, with `L Lᵀ = K`."""
        outer = None if self.slack is None else self.slack.sqrt()
        root = _Split(self.basis, self.outputscale.sqrt(), outer, self._latent_root())
        return RootLinearOperator(root)

    def _inverse_root(self) -> _Split:
        """S with `S Sᵀ` the inverse."""
        size, rank = self.basis.matrix_shape
        slack = self.slack if rank < size else None
        core = self.latent_covariance
        if rank < size and (slack is None or anywhere(slack == 0)):
            raise torch.linalg.LinAlgError(
                f"the covariance is singular at slack 0 (rank {rank} of {size}): "
                "use a slack above 0, or work in the coordinates that reduce() gives"
            )
        if core is not None:
            lower = try_cholesky(core)
            if lower is None:
                raise torch.linalg.LinAlgError("latent_covariance is singular, so has no inverse")
            core = torch.linalg.solve_triangular(
                lower.mT, identity(rank, lower.device, lower.dtype), upper=True
            )
        outer = None if slack is None else slack.rsqrt()
        return _Split(self.basis, self.outputscale.rsqrt(), outer, core)

    def root_inv_decomposition(self, *args: object, **kwargs: object) -> LinearOperator:
        return RootLinearOperator(self._inverse_root())

    def _solve_columns(self, rhs: Tensor) -> Tensor:
        root = self._inverse_root()
        return root @ (root.mT @ rhs)

    def logdet(self) -> Tensor:
        size, rank = self.basis.matrix_shape
        result = rank * self.outputscale.log()
        if self.latent_covariance is not None:
            result = result + self.latent_covariance.logdet()
        if rank < size:
            result = result + (size - rank) * (
                -math.inf if self.slack is None else self.slack.log()
            )
        return result.expand(self.batch_shape)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        result = (self._inverse_root().mT @ as_columns(inv_quad_rhs, self)).square().sum(-2)
        return result.sum(-1) if reduce_inv_quad else result

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        self._inverse_root()  # the inherited method would add jitter to a singular matrix
        return super()._cholesky(upper)
