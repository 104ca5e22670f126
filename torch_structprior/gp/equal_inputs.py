"""Recognising the copies that GPyTorch makes of a kernel's inputs."""

import torch
from torch import Tensor
from torch.autograd.graph import Node

from .._plumbing.compat import is_differentiated, is_transformed, readable

# Autograd's nodes for these copies, and where they keep their arguments.
_COPIES = {
    "RepeatBackward0": ("_saved_repeats",),
    "IndexSelectBackward0": ("_saved_dim", "_saved_index"),
}


def same_inputs(x1: Tensor, x2: Tensor) -> bool:
    """Whether one may stand for both, in value and in every derivative."""
    if x1 is x2:
        return True
    if is_transformed(x1, x2) or not readable(x1) or x1.shape != x2.shape:
        return False
    if not (is_differentiated(x1) or is_differentiated(x2)):
        return torch.equal(x1, x2)
    if x1.grad_fn is None or x2.grad_fn is None:
        return False
    return _same_view(x1, x2) or _same_copy(x1.grad_fn, x2.grad_fn)


def _same_view(x1: Tensor, x2: Tensor) -> bool:
    if x1._base is None or x1._base is not x2._base or not x1._base.requires_grad:
        return False
    return (x1.storage_offset(), x1.stride()) == (x2.storage_offset(), x2.stride())


def _same_copy(a: Node | None, b: Node | None) -> bool:
    """Whether both repeat one tensor for each output, or select the same `active_dims` of it."""
    if a is None or b is None or a.name() != b.name() or a.name() not in _COPIES:
        return False
    arguments = ((getattr(a, name), getattr(b, name)) for name in _COPIES[a.name()])
    if not all(torch.equal(p, q) if torch.is_tensor(p) else p == q for p, q in arguments):
        return False
    (first, _), (second, _) = a.next_functions[0], b.next_functions[0]
    return a.next_functions == b.next_functions or _same_copy(first, second)
