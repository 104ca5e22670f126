"""The average of the powers of a permutation (the paper's Theorems 4.5 and 4.12)."""

import math

import numpy as np
import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from .._checks.arrays import Array, as_permutation
from .._plumbing.compat import anywhere
from .base import default_scale
from .noisy import SampledCovariance
from .orbits import orbits

# The diagonal is 1 at a fixed point and at most 1/2 elsewhere. This lies midway.
_FIXED_POINT = 0.75


class PermutationAverageLinearOperator(SampledCovariance):
    """`(P + P² + … + Pᴷ) / K` `(..., n, n)`, with `P w = w[permutation]` of order K.

    This is the projector on the tensors that the permutation leaves unchanged. A product takes
    O(log K) passes over the vector.

    Args:
        permutation: `(..., n)` integer indices.
        skew: average the powers of -P, for tensors with `w[permutation] == -w`.
        scale: `(...)`. A factor, which also gives the dtype.
        order: K, or a multiple, if already known. The permutation is then not checked.
    """

    _batched = {"scale": 0, "permutation": 1}

    def __init__(
        self,
        permutation: Array,
        skew: bool = False,
        scale: Tensor | None = None,
        order: int | None = None,
    ) -> None:
        if order is None:
            indices = as_permutation(permutation, "permutation")
            lengths = _cycle_lengths(indices)
            # A Python int, because the order can exceed 64 bits.
            order = math.lcm(*lengths, 2 if skew else 1)
            permutation = torch.as_tensor(indices, device=getattr(permutation, "device", None))
        scale = default_scale(scale, permutation.device)
        super().__init__(permutation=permutation, skew=skew, scale=scale, order=order)
        self.permutation, self.skew, self.scale, self.order = permutation, skew, scale, order

    def _matrix_shape(self) -> tuple[int, int]:
        return self.permutation.shape[-1], self.permutation.shape[-1]

    def _matmul(self, rhs: Tensor) -> Tensor:
        rhs = rhs.expand(torch.broadcast_shapes((*self.permutation.shape, 1), rhs.shape))

        def permuted(x: Tensor, index: Tensor, power: int) -> Tensor:
            moved = x.gather(-2, index[..., None].expand(x.shape))
            return -moved if self.skew and power % 2 else moved

        # `mean` averages the first `terms` powers, and `power` is the permutation to that power.
        mean, power, terms = rhs, self.permutation, 1
        for bit in bin(self.order)[3:]:
            mean = (mean + permuted(mean, power, terms)) / 2
            power, terms = power.gather(-1, power), 2 * terms
            if bit == "1":
                mean = torch.lerp(permuted(mean, self.permutation, 1), rhs, 1 / (terms + 1))
                power, terms = power.gather(-1, self.permutation), terms + 1
        return mean * self.scale[..., None, None]

    def _cycle_weights(self) -> tuple[Tensor, Tensor]:
        """The least index on each entry's cycle, and `±1 / √(the cycle's length)`."""
        power = self.permutation
        first = torch.arange(self.size(-1), device=power.device).expand(power.shape)
        odd = torch.zeros_like(power, dtype=torch.bool)  # whether `first` is an odd way ahead
        # Each pass looks twice as far along the cycle.
        for doubling in range(min(self.order, int(self.size(-1))).bit_length()):
            ahead = first.gather(-1, power)
            odd = torch.where(ahead < first, odd.gather(-1, power) ^ (doubling == 0), odd)
            first, power = first.minimum(ahead), power.gather(-1, power)
        counts = torch.zeros_like(power).scatter_add(-1, first, torch.ones_like(power))
        lengths = counts.gather(-1, first)
        weights = lengths.double().rsqrt()
        if self.skew:  # signs alternate, which forces a cycle of odd length to zero
            weights = torch.where(odd, -weights, weights) * (lengths % 2 == 0)
        return first, weights

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        cycle, weight = self._cycle_weights()
        same = cycle[..., rows] == cycle[..., columns]
        products = weight[..., rows] * weight[..., columns] * same
        return products.to(self.dtype) * self.scale[..., None]

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """A projector is its own root."""
        return RootLinearOperator(self._replace(scale=self.scale.sqrt()))

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """Only the identity has an inverse; any other average raises an error."""
        if anywhere(self._diagonal() < _FIXED_POINT * self.scale[..., None]):
            raise torch.linalg.LinAlgError(
                "a permutation average is a singular projector, and its own pseudo-inverse: "
                "multiply by it"
            )
        result = self._replace(scale=1 / self.scale) @ right_tensor
        return result if left_tensor is None else left_tensor @ result

    def logdet(self) -> Tensor:
        full = (self._diagonal() > _FIXED_POINT * self.scale[..., None]).all(-1)
        return torch.where(full, self.size(-1) * self.scale.log(), -math.inf)

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        if anywhere(self.logdet().isinf()):
            raise torch.linalg.LinAlgError("a singular projector has no Cholesky factor")
        return super()._cholesky(upper)


def _cycle_lengths(permutation: np.ndarray) -> list[int]:
    """The distinct ones, in a batch of permutations."""
    rows = permutation.reshape(-1, permutation.shape[-1])
    joined = rows + np.arange(len(rows))[:, None] * rows.shape[1]
    first, _ = orbits(joined.reshape(1, -1), skew=False)
    return np.unique(np.unique(first, return_counts=True)[1]).tolist()
