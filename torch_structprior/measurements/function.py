"""Designs that are code: a linear torch function, or an object with `matvec` and `rmatvec`."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from .._checks.arrays import Shape, as_tensor, float_dtype
from .._dense.rounding import EPS, membership_bound, precision
from .._plumbing.compat import no_autocast, refuse_transforms
from .._plumbing.limits import is_out_of_memory
from .._plumbing.module import frozen_copy
from .._plumbing.random import fixed_probes
from .operator import OperatorDesign

# A product with the adjoint agrees to within this. It is far above float32 rounding, since many
# operators round to that inside, and far below what a wrong flip, shift or scale leaves.
_ADJOINT_BOUND = 3e-4
_SINGLE = precision(torch.float32)
_TF32 = 2.0**-10  # the precision of float32 convolutions on a GPU, by torch's default
_MARGIN = 64  # a probe may show this many times the precision, since sums cancel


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
    eps: float  # the precision in which it computes, by its dtype until it has been probed

    @abstractmethod
    def apply(self, w: Tensor) -> Tensor:
        """`Φ w` for one float64 vector, flat."""

    @abstractmethod
    def apply_transposed(self, v: Tensor) -> Tensor:
        """`Φᵀ v`."""

    def times(self, w: Tensor) -> Tensor:
        return self._each(self.apply, w, math.prod(self.output_shape))

    def transposed_times(self, v: Tensor) -> Tensor:
        return self._each(self.apply_transposed, v, self.size)

    def _each(self, apply: Callable[[Tensor], Tensor], vectors: Tensor, size: int) -> Tensor:
        rows = vectors.reshape(vectors.shape[:-1].numel(), vectors.shape[-1])
        if not rows.numel():
            return rows.new_zeros(*vectors.shape[:-1], size)
        # A power of two changes no digit, and keeps any units within float32's range.
        scale = _magnitudes(rows) if self.eps > EPS else None
        with no_autocast(vectors.device):
            results = torch.stack([apply(row) for row in (rows if scale is None else rows / scale)])
        return (results if scale is None else results * scale).reshape(*vectors.shape[:-1], size)

    def checked_design(self, device: torch.device) -> OperatorDesign:
        """Probe the map once: is it linear, is its adjoint right, and how much does it round?"""
        with torch.no_grad(), no_autocast(device):
            a, b = fixed_probes(2, self.size, device)
            # The large and negative weights show clipping, which small inputs would pass.
            first, second, mixed = map(self.apply, (a, b, 300 * a - 500 * b))
            gap = _linearity_gap([300 * first, -500 * second], mixed)
            bound = _MARGIN * max(self.eps, _SINGLE)
            if bound < gap < 4 * _TF32:
                # Rounding commutes with a power of two. A bias, clipping and dropout do not.
                _require_linear(_linearity_gap([-512 * first], self.apply(-512 * a)), bound)
                self.eps = _TF32
            else:
                _require_linear(gap, bound)
            v = fixed_probes(3, len(first), device)[2]
            images, inputs = torch.stack([first, second]), torch.stack([a, b])
            gap = max(gap, _adjoint_gap(images, v, inputs, self.apply_transposed(v), self.eps))
        # A dtype need not tell: an operator may compute in more digits than it says, or in fewer.
        self.eps = max(self.eps, _SINGLE) if gap > membership_bound(EPS) else EPS
        shape = len(first), self.size
        return OperatorDesign(
            self.times, self.transposed_times, shape, device, None, self.output_shape, self.eps
        )


def _magnitudes(rows: Tensor) -> Tensor:
    """The power of two nearest to each row's largest value."""
    largest = rows.detach().abs().amax(1, keepdim=True)
    return largest.where(largest > 0, 1.0).log2().round().exp2()


def _linearity_gap(terms: list[Tensor], total: Tensor) -> float:
    """The distance of `total` from the sum of the terms, relative to their size."""
    if not all(image.isfinite().all() for image in (*terms, total)):
        raise ValueError("design gives NaN or inf for random input, so it is not a linear map")
    return _ratio((total - sum(terms)).norm(), torch.stack(terms).norm(dim=1).sum())


def _ratio(error: Tensor, size: Tensor) -> float:
    return float(error / size) if error > 0 else 0.0


def _require_linear(gap: float, bound: float) -> None:
    if gap > bound:
        raise ValueError(
            f"design is not linear: f(a·u + b·v) differs from a·f(u) + b·f(v) by {gap:.1e} of "
            "their size. If it has a bias, build it with bias=False or subtract f(0) from both f "
            "and y; and leave out clipping, activations and dropout"
        )


def _adjoint_gap(images: Tensor, v: Tensor, inputs: Tensor, pulled: Tensor, eps: float) -> float:
    """The relative difference of ⟨Φu, v⟩ and ⟨u, Φᵀv⟩, which must be no more than rounding."""
    if not pulled.isfinite().all():
        raise ValueError("the adjoint of design gives NaN or inf for random input")
    gap = _ratio((images @ v - inputs @ pulled).norm(), images.norm() + pulled.norm())
    if gap > max(_ADJOINT_BOUND, _MARGIN * eps):
        raise ValueError(
            f"design's rmatvec (or backward pass) is not the adjoint of its matvec: ⟨Φu, v⟩ and "
            f"⟨u, Φᵀv⟩ differ by {gap:.1e} of their size. Check its scale, flips and padding, or "
            "pass the forward model as a torch function, whose adjoint autograd finds"
        )
    return gap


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
            self.function = _snapshot(function, dtype)
            try:
                with torch.inference_mode(False), torch.enable_grad(), no_autocast(like.device):
                    w = torch.zeros((1,) * added + shape, dtype=dtype, device=like.device)
                    output = self.function(w.requires_grad_().clone())  # it may work in place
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


def function_design(
    function: Callable[[Tensor], Tensor], shape: Shape, like: Tensor
) -> OperatorDesign:
    """In the dtype of `like`; but in float64, if it takes that, where float32 turns out as TF32."""
    design = TorchMap(function, shape, like).checked_design(like.device)
    if design.eps < _TF32 or like.dtype == torch.float64:
        return design
    return TorchMap(function, shape, like.double()).checked_design(like.device)


class _Caller(nn.Module):
    """A bound method or a partial, as the parent of the modules that it holds."""

    def __init__(self, function: Callable[[Tensor], Tensor], modules: list[nn.Module]) -> None:
        super().__init__()
        self.function, self.held = function, nn.ModuleList(modules)

    def forward(self, w: Tensor) -> Tensor:
        return self.function(w)


def modules_of(function: object) -> Iterator[nn.Module]:
    """The module itself, or those that a bound method or a partial holds."""
    if isinstance(function, nn.Module):
        yield function
    elif isinstance(function, MethodType):
        yield from modules_of(function.__self__)
    elif isinstance(function, functools.partial):
        for part in function.func, *function.args, *function.keywords.values():
            yield from modules_of(part)


def _snapshot(
    function: Callable[[Tensor], Tensor], dtype: torch.dtype
) -> Callable[[Tensor], Tensor]:
    """The function on copies of its modules in this dtype, which later training leaves alone."""
    modules = list(modules_of(function))
    if not modules:
        return function
    module = function if isinstance(function, nn.Module) else _Caller(function, modules)
    twin = frozen_copy(module, dtype)
    for original, part in zip(module.modules(), twin.modules(), strict=True):
        part.training = original.training
    for part in twin.modules():
        if isinstance(part, ParametrizationList):
            part.eval()  # in training, spectral_norm changes the weight at each call
        # Undo `torch.compile`, whose backward pass can be neither repeated nor differentiated.
        vars(part).pop("_compiled_call_impl", None)
        if "_orig_mod" in part._modules:
            vars(part)["forward"] = part._modules["_orig_mod"]
    return twin
