"""Modules that a model holds in several places, as a mean and a kernel hold one prior."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
from gpytorch.module import RandomModuleMixin
from torch import nn

from .wrapping import wraps


class SharedModule(gpytorch.Module):
    """A module whose parts are listed under one path only.

    Given two paths to one module, `torch.func.functional_call` swaps its parameters in twice, and
    leaves the substitutes there for good.
    """

    def __init__(self) -> None:
        super().__init__()
        # GPyTorch's hook refers to the module, so a dropped one would wait for the collector.
        self._load_state_dict_pre_hooks.popitem(last=False)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._load_state_hook_ignore_shapes(*args)
        super()._load_from_state_dict(*args)

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """As for any module, but a model never lists these again under a second path."""
        yield from super().named_modules(memo, prefix, remove_duplicate)
        if memo is not None and not remove_duplicate:
            memo.update(self.modules())


def shared_parts(model: nn.Module) -> set[nn.Module]:
    """The package's priors, means and kernels in a model, and everything that they hold."""
    return {part for m in model.modules() if isinstance(m, SharedModule) for part in m.modules()}


@wraps(gpytorch.Module, "named_priors")
def _each_hyperprior_once(original: Callable, model: gpytorch.Module) -> Iterator[tuple]:
    """GPyTorch lists a module's hyperpriors once for each path to it, so sums count them twice."""
    seen = set()
    for entry in original(model):
        path, module, *_ = entry
        key = id(module), path.rpartition(".")[2]
        if key not in seen or module not in shared_parts(model):
            yield entry
        seen.add(key)


@wraps(gpytorch.Module, "to_random_module")
def _one_random_copy(original: Callable, model: gpytorch.Module) -> gpytorch.Module:
    """GPyTorch copies each child separately, so Pyro would sample a shared scale twice."""
    if not shared_parts(model):
        return original(model)
    twin = copy.deepcopy(model)
    for module in twin.modules():
        if isinstance(module, gpytorch.Module) and not isinstance(module, RandomModuleMixin):
            kind = type(module)
            module.__class__ = type(f"_Random{kind.__name__}", (RandomModuleMixin, kind), {})
    return twin
