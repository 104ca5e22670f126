"""Any kernel, averaged over a group of permutations of its inputs."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint, get_device_states

from .._checks.arrays import Array, as_count, as_permutation
from .._plumbing.compat import is_transformed
from .._plumbing.limits import CHUNK
from .._plumbing.wrapping import in_this_thread
from .base import BatchKernel, refuse_last_dim
from .strategies import DenseStrategy

_MAX_ORDER = 720  # 6!, by default: the cost grows with the order of the group, or its square


class InvariantKernel(BatchKernel):
    """The mean of `base_kernel(x[g], x′[h])` over all g and h in a group of column permutations.

    This is the covariance of a function that those permutations leave unchanged.

    Args:
        base_kernel: any GPyTorch kernel, with or without ARD.
        permutations: `(k, d)` index vectors that generate the group. A swap and a cycle, such as
            `[[1, 0, 2], [1, 2, 0]]`, generate every ordering.
        kernel_kwargs: `active_dims` and `batch_shape`; `max_order` (720), above which a group is
            refused; and `normalize` (False), which rescales the result to unit variance. The plain
            average has up to |G| times the variance where inputs coincide, and Bayesian
            optimisation wastes its trials there.

    An RBF, Matérn or rational quadratic kernel with one lengthscale costs |G| evaluations, and any
    other |G|². Memory does not grow with |G|.
    """

    def __init__(
        self, base_kernel: kernels.Kernel, permutations: Array, **kernel_kwargs: Any
    ) -> None:
        largest = as_count(kernel_kwargs.pop("max_order", _MAX_ORDER), "max_order")
        normalize = bool(kernel_kwargs.pop("normalize", False))
        super().__init__(**kernel_kwargs)
        self.normalize = normalize
        if not isinstance(base_kernel, kernels.Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, but is {type(base_kernel)}")
        generators = as_permutation(permutations, "each of permutations")
        self.base_kernel = base_kernel
        # In a module of its own, because GPyTorch takes a kernel's own buffers to be batched.
        self.group = nn.Module()
        elements = _generate(generators.reshape(-1, generators.shape[-1]), largest)
        self.group.register_buffer("elements", torch.tensor(elements))

    def __repr__(self) -> str:
        order, base = len(self.group.get_buffer("elements")), type(self.base_kernel).__name__
        return f"{type(self).__name__}({base}, order={order}, normalize={self.normalize})"

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The kernel matrix `(..., N, M)` of x1 `(..., N, d)` and x2 `(..., M, d)`."""
        refuse_last_dim(params)
        values = self._average(x1, x2, diag)
        if not self.normalize:
            return values
        left = self._average(x1, x1, True).rsqrt()
        right = left if x2 is x1 else self._average(x2, x2, True).rsqrt()
        return values * (left * right if diag else left[..., :, None] * right[..., None, :])

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> DefaultPredictionStrategy:
        """How an `ExactGP` predicts with this kernel."""
        return DenseStrategy(*args, **kwargs)

    def _average(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        group = self.group.get_buffer("elements").to(x1.device)
        if x1.shape[-1] != group.shape[1]:
            raise ValueError(
                f"x has {x1.shape[-1]} columns, but permutations have {group.shape[1]}"
            )
        left = group[:1] if _is_isotropic(self.base_kernel) else group
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], self.batch_shape)
        shape = (*batch, x1.shape[-2]) if diag else (*batch, x1.shape[-2], x2.shape[-2])
        entries_per_pair = math.prod(shape) * (group.shape[1] if diag else 1)
        pairs = max(1, CHUNK // max(1, entries_per_pair))  # of permutations, in one block
        left_blocks = left.split(max(1, pairs // len(group)))
        blocks = list(itertools.product(left_blocks, group.split(pairs)))
        # To save memory the backward pass recomputes each block, which `torch.func` cannot do.
        recomputed = len(blocks) > 1 and torch.is_grad_enabled() and not is_transformed()
        total, add = x1.new_zeros(()), self._recomputed_sum if recomputed else self._sum
        for g, h in blocks:
            total = total + add(x1, x2, g, h, diag)
        return (total / (len(left) * len(group))).expand(shape).contiguous()

    def _recomputed_sum(self, x1: Tensor, x2: Tensor, g: Tensor, h: Tensor, diag: bool) -> Tensor:
        """`_sum`, with no graph kept unless the kernel drew random numbers, as dropout does.

        To repeat those, the backward pass would have to rewind the state that all threads share.
        """
        before = _random_states(x1)
        result = checkpoint(
            self._sum, x1, x2, g, h, diag, use_reentrant=False, preserve_rng_state=False
        )
        is_repeatable = all(map(torch.equal, before, _random_states(x1)))
        return result if is_repeatable else self._sum(x1, x2, g, h, diag)

    def _sum(self, x1: Tensor, x2: Tensor, g: Tensor, h: Tensor, diag: bool) -> Tensor:
        a, b = x1[..., g], x2[..., h]  # (..., N, |g|, d) and (..., M, |h|, d)
        if diag:  # as a batch of small matrices: GPyTorch's diagonals have NaN second derivatives
            batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], self.batch_shape)
            a, b = (side.expand(*batch, -1, -1, -1).movedim(-3, 0) for side in (a, b))
            return self._matrix(a, b).sum((-2, -1)).movedim(0, -1)
        values = self._matrix(a.flatten(-3, -2), b.flatten(-3, -2))
        return values.unflatten(-1, (-1, len(h))).sum(-1).unflatten(-2, (-1, len(g))).sum(-2)

    def _matrix(self, a: Tensor, b: Tensor) -> Tensor:
        # Outside trace mode, the RBF and Matérn kernels have wrong second derivatives.
        plain = torch.is_grad_enabled() or is_transformed() or settings.trace_mode.on()
        with in_this_thread(lazily_evaluate_kernels=False, trace_mode=plain):
            if torch.jit.is_tracing():
                # An extra row makes b differ from a, so that the trace does not record the
                # kernel's shortcut for equal inputs.
                return to_dense(self.base_kernel(a, torch.cat([b, b[..., :1, :]], -2)))[..., :-1]
            return to_dense(self.base_kernel(a, b))


def _random_states(x: Tensor) -> list[Tensor]:
    of_gpu = get_device_states(x)[1] if torch.cuda.is_initialized() else []
    return [torch.get_rng_state(), *of_gpu]


def _is_isotropic(kernel: kernels.Kernel) -> bool:
    """Whether permuting both inputs alike changes nothing, so that one average is enough."""
    if kernel.active_dims is not None:
        return False
    if type(kernel) is kernels.ScaleKernel:
        return _is_isotropic(kernel.base_kernel)
    radial = type(kernel) in (kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel)
    return radial and kernel.raw_lengthscale.shape[-1] == 1


def _generate(generators: np.ndarray, largest: int) -> np.ndarray:
    """The group's elements in lexicographic order, which puts the identity first."""
    size = generators.shape[1]
    elements = np.arange(size)[None]
    while True:
        products = elements[:, generators].reshape(-1, size)
        grown = np.unique(np.concatenate([elements, products]), axis=0)
        if len(grown) > largest:
            raise ValueError(
                f"permutations generate a group of order above {largest}, which is too large to "
                "average over; use fewer generators, sort the inputs instead, or raise max_order"
            )
        if len(grown) == len(elements):
            return elements
        elements = grown
