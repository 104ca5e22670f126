"""Watching what a computation allocates."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Watch(TorchDispatchMode):
    """Records the largest storage that any operation returns, and the matrix products' work."""

    largest = 0
    work = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if torch.is_tensor(tensor) and tensor.layout == torch.strided:
                self.largest = max(self.largest, tensor.untyped_storage().size() // tensor.itemsize)
        if func in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default):
            self.work += result.numel() * args[0].shape[-1]
        return result
