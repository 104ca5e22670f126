"""The methods of GPyTorch and linear_operator that the package wraps, on import.

These run in a user's own classes, where no subclass of ours has a say. Each wrapper leaves alone
every model and operator that holds nothing from this package.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.module import RandomModuleMixin
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, MaskedLinearOperator
from torch import Tensor, nn

from ..inference.prior import StructuredPrior
from ..operators.low_rank_noise import LowRankPlusNoise
from .base import BatchKernel
from .low_rank import LowRankKernel
from .strategies import LowRankStrategy
from .structured import StructuredMean


def _wraps(owner: type, name: str) -> Callable[[Callable], Callable]:
    """Replace a method by a function that takes the original as its first argument."""
    original = getattr(owner, name)

    def install(wrapper: Callable) -> Callable:
        @functools.wraps(original)
        def method(*args: object, **kwargs: object) -> object:
            return wrapper(original, *args, **kwargs)

        setattr(owner, name, method)
        return wrapper

    return install


def _ours(model: nn.Module) -> set[nn.Module]:
    """The package's modules in a model, and everything that they hold."""
    kinds = StructuredPrior, StructuredMean, BatchKernel
    return {part for m in model.modules() if isinstance(m, kinds) for part in m.modules()}


@_wraps(gpytorch.Module, "named_priors")
def _each_hyperprior_once(original: Callable, model: gpytorch.Module) -> Iterator[tuple]:
    """GPyTorch lists a module's hyperpriors once for each path to it, so sums count them twice."""
    entries = list(original(model))
    ours, seen = _ours(model) if len(entries) > 1 else set(), set()
    for entry in entries:
        path, module, *_ = entry
        key = module, path.rpartition(".")[2]
        if module not in ours or key not in seen:
            yield entry
        seen.add(key)


@_wraps(gpytorch.Module, "to_random_module")
def _one_random_copy(original: Callable, model: gpytorch.Module) -> gpytorch.Module:
    """GPyTorch copies each child separately, so Pyro would sample a shared scale twice."""
    if not _ours(model):
        return original(model)
    twin = copy.deepcopy(model)
    for module in twin.modules():
        if isinstance(module, gpytorch.Module) and not isinstance(module, RandomModuleMixin):
            kind = type(module)
            module.__class__ = type(f"_Random{kind.__name__}", (RandomModuleMixin, kind), {})
    return twin


@_wraps(AdditiveKernel, "prediction_strategy")
@_wraps(ProductKernel, "prediction_strategy")
def _exact_predictions(
    original: Callable, kernel: Kernel, *args: Any, **kwargs: Any
) -> DefaultPredictionStrategy:
    """Sums and products take the default strategy, whatever their terms ask for."""
    return LowRankStrategy(*args, **kwargs) if _ours(kernel) else original(kernel, *args, **kwargs)


def _is_low_rank(kernel: Kernel) -> bool:
    if isinstance(kernel, AdditiveKernel):
        return all(map(_is_low_rank, kernel.kernels))
    if isinstance(kernel, ScaleKernel):
        return _is_low_rank(kernel.base_kernel)
    return isinstance(kernel, LowRankKernel)


@_wraps(LazyEvaluatedKernelTensor, "__add__")
def _exact_noisy_prior(
    original: Callable, lazy: LazyEvaluatedKernelTensor, other: LinearOperator | Tensor
) -> LinearOperator:
    """The sum of a lazy kernel and noise is sampled by Lanczos iteration above 800 points."""
    if isinstance(other, DiagLinearOperator) and _is_low_rank(lazy.kernel):
        return lazy.evaluate_kernel() + other
    return original(lazy, other)


@_wraps(LazyEvaluatedKernelTensor, "root_decomposition")
def _exact_prior_root(
    original: Callable, lazy: LazyEvaluatedKernelTensor, method: str | None = None
) -> LinearOperator:
    """A lazy kernel's root has jitter, or comes from Lanczos iteration."""
    if _is_low_rank(lazy.kernel):
        return lazy.evaluate_kernel().root_decomposition(method)
    return original(lazy, method=method)


@_wraps(MaskedLinearOperator, "inv_quad_logdet")
def _exact_masked_evidence(
    original: Callable, masked: MaskedLinearOperator, *args: Any, **kwargs: Any
) -> tuple[Tensor | None, Tensor | None]:
    """With missing targets, the log-determinant is a random estimate above 800 points."""
    if isinstance(masked.base, LowRankPlusNoise) and masked.row_eq_col_mask:
        return masked.base.restricted(masked.row_mask).inv_quad_logdet(*args, **kwargs)
    return original(masked, *args, **kwargs)
