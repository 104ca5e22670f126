"""Modules that a model holds in several places, as a mean and a kernel hold one prior."""

from collections.abc import Iterator

import gpytorch
from torch import nn


class SharedModule(gpytorch.Module):
    """A module whose parts are listed under one path only.

    Given two paths to one module, `torch.func.functional_call` swaps its parameters in twice, and
    leaves the substitutes there for good.
    """

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """As for any module, but a model never lists these again under a second path."""
        yield from super().named_modules(memo, prefix, remove_duplicate)
        if memo is not None and not remove_duplicate:
            memo.update(self.modules())
