"""The methods of GPyTorch and linear_operator that the package wraps, on import.

These run in a user's own classes, where no subclass of ours has a say. Each wrapper leaves alone
every model and operator that holds nothing from this package.
"""

from collections.abc import Callable
from typing import Any

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.lazy.lazy_evaluated_kernel_tensor import recall_grad_state
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.utils.memoize import cached
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import DiagLinearOperator, MaskedLinearOperator
from torch import Tensor

from .._plumbing.shared import shared_parts
from .._plumbing.wrapping import in_this_thread, wraps
from ..operators.low_rank_noise import LowRankPlusNoise
from .base import BatchKernel, without_active_dims
from .low_rank import LowRankKernel
from .strategies import LowRankStrategy


@wraps(Kernel, "prediction_strategy")
def _exact_predictions(
    original: Callable, kernel: Kernel, *args: Any, **kwargs: Any
) -> DefaultPredictionStrategy:
    """Sums and products take the default strategy, whatever their terms ask for."""
    if isinstance(kernel, (AdditiveKernel, ProductKernel)) and shared_parts(kernel):
        return LowRankStrategy(*args, **kwargs)
    return original(kernel, *args, **kwargs)


@wraps(LazyEvaluatedKernelTensor, "evaluate_kernel")
def _thread_safe_evaluation(original: Callable, lazy: LazyEvaluatedKernelTensor) -> LinearOperator:
    """GPyTorch changes a global setting and the kernel's `active_dims` while it evaluates."""
    ours = any(isinstance(part, BatchKernel) for part in lazy.kernel.modules())
    return _evaluated(lazy) if ours else original(lazy)


@cached(name="kernel_eval")
@recall_grad_state
def _evaluated(lazy: LazyEvaluatedKernelTensor) -> LinearOperator:
    kernel = without_active_dims(lazy.kernel)  # the inputs have only those already
    with in_this_thread(lazily_evaluate_kernels=False):
        matrix = kernel(lazy.x1, lazy.x2, last_dim_is_batch=lazy.last_dim_is_batch, **lazy.params)
    return to_linear_operator(matrix)


def _is_low_rank(kernel: Kernel) -> bool:
    if isinstance(kernel, AdditiveKernel):
        return len(kernel.kernels) > 0 and all(map(_is_low_rank, kernel.kernels))
    if isinstance(kernel, ScaleKernel):
        return _is_low_rank(kernel.base_kernel)
    return isinstance(kernel, LowRankKernel)


@wraps(LazyEvaluatedKernelTensor, "__add__")
def _exact_noisy_prior(
    original: Callable, lazy: LazyEvaluatedKernelTensor, other: LinearOperator | Tensor
) -> LinearOperator:
    """The sum of a lazy kernel and noise is sampled by Lanczos iteration above 800 points."""
    if isinstance(other, DiagLinearOperator) and _is_low_rank(lazy.kernel):
        return lazy.evaluate_kernel() + other
    return original(lazy, other)


@wraps(LazyEvaluatedKernelTensor, "root_decomposition")
def _exact_prior_root(
    original: Callable, lazy: LazyEvaluatedKernelTensor, *args: Any, **kwargs: Any
) -> LinearOperator:
    """A lazy kernel's root has jitter, or comes from Lanczos iteration."""
    if _is_low_rank(lazy.kernel):
        return lazy.evaluate_kernel().root_decomposition(*args, **kwargs)
    return original(lazy, *args, **kwargs)  # GPyTorch keys its cache on the arguments


@wraps(MaskedLinearOperator, "inv_quad_logdet")
def _exact_masked_evidence(
    original: Callable, masked: MaskedLinearOperator, *args: Any, **kwargs: Any
) -> tuple[Tensor | None, Tensor | None]:
    """With missing targets, the log-determinant is a random estimate above 800 points."""
    if isinstance(masked.base, LowRankPlusNoise) and masked.row_eq_col_mask:
        return masked.base.restricted(masked.row_mask).inv_quad_logdet(*args, **kwargs)
    return original(masked, *args, **kwargs)
