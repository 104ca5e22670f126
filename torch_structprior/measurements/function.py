"""Designs that are code: a linear torch function, or an object with `matvec` and `rmatvec`."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import Shape, as_tensor, float_dtype
from .._support.compat import refuse_transforms
from .._support.limits import is_out_of_memory
from .._support.random import fixed_probes
from .._support.rounding import precision
from .operator import OperatorDesign

# A product with the adjoint agrees to within this. It is far above float32 rounding, since many
# operators round to that inside, and far below what a wrong flip, shift or scale leaves.
_ADJOINT_BOUND = 3e-4


@runtime_checkable
class HasMatvec(Protocol):
    """As SciPy's and PyLops' operators are."""

    shape: tuple[int, int]

    def matvec(self, x: np.ndarray, /) -> np.ndarray: ...
    def rmatvec(self, x: np.ndarray, /) -> np.ndarray: ...


class LinearMap(ABC):
    """A user's map from `size` numbers to an array of `output_shape`, one vector at a time."""

    size: int
    output_shape: Shape
    eps: float  # the precision in which it computes

    @abstractmethod
    def apply(self, w: Tensor) -> Tensor:
        """`Φ w` for one float64 vector, flat."""

    @abstractmethod
    def apply_transposed(self, v: Tensor) -> Tensor:
        """`Φᵀ v`."""

    def times(self, w: Tensor) -> Tensor:
        return _each(self.apply, w, math.prod(self.output_shape))

    def transposed_times(self, v: Tensor) -> Tensor:
        return _each(self.apply_transposed, v, self.size)

    def checked_design(self, device: torch.device) -> OperatorDesign:
        """Probe the map once, for being linear and for having the adjoint that it claims."""
        with torch.no_grad():
            a, b = fixed_probes(2, self.size, device)
            # The large and negative weights show clipping, which small inputs would pass.
            images = self.times(torch.stack([a, b, 300 * a - 500 * b]))
            _require_linear(images, self.eps)
            v = fixed_probes(3, images.shape[1], device)[2]
            _require_adjoint(images[:2], v, torch.stack([a, b]), self.apply_transposed(v), self.eps)
        shape = images.shape[1], self.size
        return OperatorDesign(
            self.times, self.transposed_times, shape, device, None, self.output_shape
        )


def _each(apply: Callable[[Tensor], Tensor], vectors: Tensor, size: int) -> Tensor:
    rows = vectors.reshape(vectors.shape[:-1].numel(), vectors.shape[-1])
    results = [apply(row) for row in rows]
    stacked = torch.stack(results) if results else rows.new_zeros(0, size)
    return stacked.reshape(*vectors.shape[:-1], size)


def _require_linear(images: Tensor, eps: float) -> None:
    first, second, mixed = images
    if not images.isfinite().all():
        raise ValueError("design gives NaN or inf for random input, so it is not a linear map")
    gap = (mixed - 300 * first + 500 * second).norm() / (300 * first.norm() + 500 * second.norm())
    if gap > max(64 * eps, 64 * torch.finfo(torch.float32).eps):
        raise ValueError(
            f"design is not linear: f(a·u + b·v) differs from a·f(u) + b·f(v) by {gap:.1e} of "
            "their size. If it has a bias, build it with bias=False or subtract f(0) from both f "
            "and y; and leave out clipping, activations and dropout"
        )


def _require_adjoint(images: Tensor, v: Tensor, inputs: Tensor, pulled: Tensor, eps: float) -> None:
    if not pulled.isfinite().all():
        raise ValueError("the adjoint of design gives NaN or inf for random input")
    gap = (images @ v - inputs @ pulled).norm() / (images.norm() + pulled.norm())
    if gap > max(_ADJOINT_BOUND, 64 * eps):
        raise ValueError(
            f"design's rmatvec (or backward pass) is not the adjoint of its matvec: ⟨Φu, v⟩ and "
            f"⟨u, Φᵀv⟩ differ by {gap:.1e} of their size. Check its scale, flips and padding, or "
            "pass the forward model as a torch function, whose adjoint autograd finds"
        )


class MatvecMap(LinearMap):
    """Runs on the host, on NumPy arrays."""

    def __init__(self, operator: HasMatvec) -> None:
        self.operator, (rows, self.size) = operator, map(int, operator.shape)
        self.output_shape = tuple(getattr(operator, "dimsd", (rows,)))  # which PyLops has
        self.eps = precision(float_dtype(operator))

    def apply(self, w: Tensor) -> Tensor:
        return _Matvec.apply(w, self, False)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return _Matvec.apply(v, self, True)

    def call(self, vector: Tensor, transposed: bool) -> Tensor:
        name, size = ("rmatvec", self.size) if transposed else ("matvec", self.operator.shape[0])
        try:
            result = getattr(self.operator, name)(vector.detach().cpu().numpy().copy())
        except NotImplementedError as error:
            raise TypeError(f"design needs both matvec and rmatvec, but has no {name}") from error
        # Copied, because an operator may write each result to one buffer.
        result = as_tensor(result, f"the result of design.{name}").to(vector, copy=True).flatten()
        if len(result) != size:
            raise ValueError(f"design.{name} gives {len(result)} values, but its shape says {size}")
        return result


class _Matvec(torch.autograd.Function):
    @staticmethod
    def forward(vector: Tensor, owner: MatvecMap, transposed: bool) -> Tensor:
        return owner.call(vector, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.owner, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Matvec.apply(gradient, ctx.owner, not ctx.transposed), None, None


class TorchMap(LinearMap):
    """A function or module of one tensor of this shape. Its adjoint is its backward pass."""

    def __init__(self, function: Callable[[Tensor], Tensor], shape: Shape, like: Tensor) -> None:
        """It runs on the device of `like`, and in that dtype if it can."""
        refuse_transforms("a function as design", "use backward(), or pass its matrix")
        self.size = math.prod(shape)
        self._graph: tuple[Tensor, Tensor] | None = None
        self.dtype, self.input_shape, output = self._first_call(function, shape, like)
        if not output.requires_grad:
            raise TypeError(
                "autograd cannot find the adjoint of design, whose result does not depend on its "
                "input through torch; pass an object with shape, matvec and rmatvec instead"
            )
        self.output_shape = tuple(output.shape)
        for _ in range(len(self.input_shape) - len(shape)):  # without the dimensions added here
            self.output_shape = self.output_shape[self.output_shape[:1] == (1,) :]
        self.eps = max(precision(self.dtype), precision(output.dtype))

    def _first_call(
        self, function: Callable[[Tensor], Tensor], shape: Shape, like: Tensor
    ) -> tuple[torch.dtype, Shape, Tensor]:
        """Find a dtype that it takes, and whether it wants a channel and a batch, as layers do."""
        errors = []
        dtypes = dict.fromkeys([like.dtype, torch.float64, torch.float32])
        for added, dtype in itertools.product(range(3), dtypes):
            self.function = _in_dtype(function, dtype)
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    w = torch.zeros((1,) * added + shape, dtype=dtype, device=like.device)
                    output = self.function(w.requires_grad_())
            except (RuntimeError, ValueError, IndexError, TypeError) as error:
                if is_out_of_memory(error):
                    raise
                errors.append(error)
                continue
            if not torch.is_tensor(output) or output.is_complex():
                raise TypeError(
                    "design must give one real tensor; torch.view_as_real turns a complex one into "
                    "its two parts"
                )
            return dtype, w.shape, output
        raise TypeError(
            f"design fails on a tensor of shape {shape} ({errors[0]}); it must be a torch function "
            "of one such tensor, or else an object with shape, matvec and rmatvec"
        ) from errors[0]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_graph": None}

    def apply(self, w: Tensor) -> Tensor:
        given = w.to(self.dtype, copy=True).view(self.input_shape)  # it may work in place
        return self.function(given).flatten().to(torch.float64, copy=True)

    def apply_transposed(self, v: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            # A linear map's backward pass is the same at every input, so one graph serves for all.
            graph = None if tracked else self._graph
            if graph is None:
                w = torch.zeros(self.size, dtype=torch.float64, device=v.device, requires_grad=True)
                graph = w, self.apply(w)
            if not tracked:
                self._graph = graph
            w, output = graph
            v = v.clone() if v.is_inference() else v
            return torch.autograd.grad(output, w, v, retain_graph=True, create_graph=tracked)[0]


def _in_dtype(
    function: Callable[[Tensor], Tensor], dtype: torch.dtype
) -> Callable[[Tensor], Tensor]:
    """A module with copies of its tensors in this dtype, which later training leaves alone."""
    if not isinstance(function, nn.Module):
        return function
    tensors = itertools.chain(function.named_parameters(), function.named_buffers())
    with torch.inference_mode(False):
        state = {
            name: t.to(dtype if t.is_floating_point() else t.dtype, copy=True)
            for name, t in tensors
        }
    return functools.partial(torch.func.functional_call, function, state)
