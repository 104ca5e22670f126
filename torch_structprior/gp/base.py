"""What all of the package's kernels share."""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel

from .._plumbing.shared import SharedModule


def refuse_last_dim(params: Mapping[str, object]) -> None:
    if params.get("last_dim_is_batch"):
        raise ValueError(
            "last_dim_is_batch is not supported: this kernel needs all columns at once"
        )


def _shallow_copy(kernel: Kernel) -> Kernel:
    """A kernel with the very same parameters, so that they go on training."""
    result = object.__new__(type(kernel))
    result.__dict__ = dict(kernel.__dict__)
    return result


def without_active_dims(kernel: Kernel) -> Kernel:
    if kernel.active_dims is None:
        return kernel
    result = _shallow_copy(kernel)
    result._buffers = {**kernel._buffers, "active_dims": None}
    return result


class BatchKernel(Kernel, SharedModule):
    """A kernel that can be indexed by batch even if it has no batched parameter of its own."""

    def _reshaped(self, batch_shape: torch.Size) -> Kernel:
        result = _shallow_copy(self)
        result.batch_shape = batch_shape
        return result

    def __getitem__(self, index: Any) -> Kernel:
        if not self.batch_shape:
            return self
        index = tuple(index) if isinstance(index, list) else index
        shape = torch.empty(self.batch_shape, device=self.device)[index].shape
        batched = any(True for _ in self.parameters(recurse=False)) or any(
            kernel.batch_shape for kernel in self.sub_kernels()
        )
        if not batched:
            return self._reshaped(shape)
        # GPyTorch would index `active_dims` as if it were batched.
        result = Kernel.__getitem__(without_active_dims(self), index)
        result.batch_shape, result.active_dims = shape, self.active_dims
        return result
