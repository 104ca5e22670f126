"""Polynomial kernels whose coefficient tensor is structured (the paper's section 6.3)."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._checks.arrays import as_scale
from .._plumbing.compat import anywhere, require_float64
from .._plumbing.limits import TooLargeError, require_memory
from .._plumbing.module import ExactModule
from .._plumbing.scales import ScaledModule
from ..structures import Structure
from ..structures.outer import all_pairs, matched_pairs
from ..structures.powers import has_direct_kernel, power_features
from .base import refuse_last_dim
from .low_rank import LowRankKernel

LARGEST_EXPLICIT = 1 << 20  # entries of a tensor that has no closed form
_ALWAYS_LOW_RANK = 64  # features that cost little, however few the points


class StructuredPolynomialKernel(ScaledModule, LowRankKernel):
    """`k(x, x′) = φ(x)ᵀ P φ(x′)`, where `φ(x) = u ⊗ … ⊗ u` and `u = [√offset, x]`.

    Args:
        structure: of shape `(d + 1,) * power` for inputs `(..., N, d)`; P is its projector.
        offset: trainable, unless it is 0.
        kernel_kwargs: `active_dims`, `batch_shape` (an offset for each batch), `offset_prior` and
            `offset_constraint`.

    The unstructured, symmetric, cyclic, centrosymmetric, circulant and Hankel kernels are closed
    forms of any power. Other structures build φ, and may have at most 2²⁰ entries. The values grow
    quickly with the power, so keep inputs within about [-1, 1].
    """

    _bases = {"offset": "base.offset"}

    def __init__(self, structure: Structure, offset: float = 1.0, **kernel_kwargs: Any) -> None:
        offset_prior: Prior | None = kernel_kwargs.pop("offset_prior", None)
        offset_constraint: Interval | None = kernel_kwargs.pop("offset_constraint", None)
        super().__init__(**kernel_kwargs)
        if not isinstance(structure, Structure):
            raise TypeError(f"structure must be a Structure, but is {type(structure).__name__}")
        if len(set(structure.shape)) > 1 or structure.shape[0] < 2:
            raise ValueError(f"structure must have shape (d + 1,) * power, but is {structure}")
        if not structure.has_outer_kernel and structure.size > LARGEST_EXPLICIT:
            raise TooLargeError(
                f"{structure} has no closed-form kernel, and its {structure.size:.3g} entries are "
                f"too large for explicit features (at most {LARGEST_EXPLICIT}); lower the power, "
                "or use a symmetric, centrosymmetric, circulant or Hankel structure"
            )
        self.structure = structure
        # In a module of its own, because GPyTorch takes a kernel's own buffers to be batched.
        self.base = ExactModule()
        self.base.register_buffer("offset", as_scale(offset, "offset", zero=True).detach())
        raw = nn.Parameter(torch.zeros(*self.batch_shape, 1)) if offset else None
        self.register_parameter("raw_offset", raw)
        if offset_constraint is not None:
            self.register_constraint("raw_offset", offset_constraint)
        if offset_prior is not None:
            self.register_prior("offset_prior", offset_prior, _get_offset, _set_offset)

    def __repr__(self) -> str:
        offsets = ", ".join(f"{value:.4g}" for value in self.offset.flatten().tolist())
        return f"{type(self).__name__}({self.structure}, offset={offsets})"

    def _offset(self) -> Tensor:
        offset = self._scale("offset").value()
        return offset.expand(*self.batch_shape, 1) if self.raw_offset is None else offset

    @property
    def offset(self) -> Tensor:
        """`(*batch_shape, 1)`. It can be assigned to, unless it is 0."""
        return self._offset().to(self.base.dtype)

    @offset.setter
    def offset(self, value: float | Tensor) -> None:
        offsets = torch.as_tensor(value, dtype=torch.float64, device=self.base.device)
        if self.raw_offset is None or anywhere(~(offsets.isfinite() & (offsets > 0))):
            raise ValueError("offset can only be moved between positive values; build a new kernel")
        if offsets.numel() == self.raw_offset.numel():
            offsets = offsets.reshape(self.raw_offset.shape)
        self._scale("offset").assign(offsets)

    def _factors(self, x: Tensor) -> list[Tensor]:
        require_float64(x.device, "x")
        if x.shape[-1] + 1 != self.structure.shape[0]:
            raise ValueError(
                f"x has {x.shape[-1]} columns, but {self.structure} takes "
                f"{self.structure.shape[0] - 1}"
            )
        x = x if x.is_floating_point() else x.to(self.base.dtype)
        root = self._offset().sqrt().to(x)[..., None]
        rows = torch.broadcast_shapes(root.shape[:-1], x.shape[:-1])
        return [torch.cat([root.expand(*rows, 1), x.expand(*rows, -1)], -1)] * len(
            self.structure.shape
        )

    def _features(self, x: Tensor) -> Tensor:
        u, features = self._factors(x)[0], power_features(self.structure)
        count = u.shape[:-1].numel()
        require_memory(count * features.width, f"the features of {count} points", "use fewer")
        return features.of(u)

    def _is_low_rank(self, points: int) -> bool:
        if not has_direct_kernel(self.structure):
            return True
        return power_features(self.structure).width <= max(points, _ALWAYS_LOW_RANK)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        """The kernel matrix `(..., N, M)` of x1 `(..., N, d)` and x2 `(..., M, d)`."""
        refuse_last_dim(params)
        if self._is_low_rank(0 if diag else max(x1.shape[-2], x2.shape[-2])):
            return self._from_features(self._features, x1.new_ones(()), x1, x2, diag)
        dot = matched_pairs if diag else all_pairs
        return self.structure.outer_kernel(self._factors(x1), self._factors(x2), dot)


# Named functions, so that a kernel with a prior can be pickled.
def _get_offset(kernel: StructuredPolynomialKernel) -> Tensor:
    return kernel.offset


def _set_offset(kernel: StructuredPolynomialKernel, value: Tensor) -> None:
    kernel.offset = value
