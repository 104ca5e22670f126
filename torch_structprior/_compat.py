"""Every private name that the package imports from a dependency, and their other quirks."""

import warnings

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

with warnings.catch_warnings():
    # It decorates a function with a deprecated torch feature, which no user of ours can act on.
    warnings.filterwarnings("ignore", ".*torch.jit.script.*")
    import linear_operator  # noqa: F401


def readable(tensor: Tensor) -> bool:
    """Whether the tensor has values: not while tracing, and not for fake or meta tensors."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or is_fake(tensor))
