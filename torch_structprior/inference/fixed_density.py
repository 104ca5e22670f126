"""The density of a small prior whose numbers do not change, as one matrix product.

A sampler asks for it thousands of times, and the general route spends its time in Python.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._dense.linalg import LOG_2PI, identity
from .._dense.rounding import EPS, membership_bound, precision
from .._plumbing.compat import as_constants, is_transformed
from ..solvers.problem import Gaussian
from ..structures.labelled import only_ties
from .parameters import PriorParameters, snapshot

# Entries up to which the product is clearly quicker than the general route.
LARGEST = 512
_BOUNDS = {dtype: membership_bound(precision(dtype)) for dtype in (torch.float32, torch.float64)}
_PLAIN = Tensor, nn.Parameter  # a subclass may have no values, or arithmetic of its own


class FixedDensity(NamedTuple):
    """`log p(w) = peak - |A (w - mean)|²`, where `(w - mean) N` is 0 up to rounding."""

    mean: Tensor | None  # (n,)
    whitening: Tensor  # A, (k, n)
    peak: Tensor
    null: np.ndarray | None  # N, the projector off the support; None if that is everything
    units: np.ndarray  # (n,): the prior's scale for each entry, or 0

    @classmethod
    def of(cls, prior: Gaussian) -> "FixedDensity":
        space, covariance = prior.space, prior.covariance
        unit = identity(space.size, prior.device)
        coordinates, null = space.reduce_flat(unit), None
        if covariance.rank < space.size:
            null = (unit - space.expand_flat(covariance.project(coordinates))).numpy()
        units = np.ones(space.size)  # a numerical basis mixes them
        if null is not None and only_ties(space):
            units = prior.entry_units().numpy()
        peak = -(covariance.logdet() + covariance.rank * LOG_2PI) / 2
        whitening = (covariance.whiten(coordinates) / 2**0.5).mT.contiguous()
        return cls(prior.mean, whitening, peak, null, units)

    def log_prob(self, w: Tensor) -> Tensor | None:
        """For w `(..., n)`. None unless every w is finite and plainly on the support."""
        deviation = w.double() if self.mean is None else w - self.mean
        if not self._plainly_supports(w, deviation):
            return None
        if w.ndim == 1:  # with the fewest steps for autograd
            white = self.whitening.mv(deviation)
            return (self.peak - white.dot(white)).to(w.dtype)
        return (self.peak - (deviation @ self.whitening.mT).square().sum(-1)).to(w.dtype)

    @np.errstate(all="ignore")  # an overflow ends as NaN or is capped, and NaN compares as False
    def _plainly_supports(self, w: Tensor, deviation: Tensor) -> bool:
        """In NumPy, whose calls cost a fraction of torch's."""
        sizes = np.abs(w.numpy(force=True), dtype=np.float64)
        if not sizes.sum() < np.inf:
            return False
        if self.null is None:
            return True
        off, bound = np.abs(deviation.numpy(force=True) @ self.null), _BOUNDS[w.dtype]
        if (off <= bound * sizes).all():
            return True
        # An entry near 0 has the rounding of the others, in its own unit.
        largest = sizes.max(-1, keepdims=True)
        level = (sizes / np.where(self.units, self.units, np.inf)).max(-1, keepdims=True)
        terms = np.maximum(sizes, np.minimum(level * self.units, largest))
        return bool((off <= bound * terms + EPS * largest).all())


def fixed_log_prob(prior: PriorParameters, W: object) -> Tensor | None:
    """`prior.log_prob(W)`, or None to leave the answer, or the error, to the general route."""
    structure = prior.structure
    order = len(structure.shape)
    if torch.compiler.is_compiling() or structure.size > LARGEST or type(W) not in _PLAIN:
        return None
    assert isinstance(W, Tensor)
    if not (_is_plain(W) and W.dtype in _BOUNDS) or W.shape[-order:] != structure.shape:
        return None
    state = _state(prior)
    if state is None or is_transformed(W):
        return None
    seen, density = prior._cache.get("density", (None, None))
    if seen != state:
        with as_constants(), torch.no_grad():
            gaussian = snapshot(prior).gaussian()
            density = FixedDensity.of(gaussian) if gaussian.proper else None
        prior._cache["density"] = state, density  # in one step, for other threads
    return None if density is None else density.log_prob(W.flatten(-order))


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) in _PLAIN and tensor.device.type == "cpu" and tensor.layout == torch.strided


def _state(prior: PriorParameters) -> list[object] | None:
    """All that the density depends on. None if that is unknown, or if it needs gradients.

    It holds the tensors' values, since a change through `.data` leaves no other trace.
    """
    modules: list[nn.Module] = [prior]
    settings: list[object] = []
    tensors: list[Any] = []
    for module in modules:
        own = vars(module)
        if own.get("may_change") or isinstance(module, Kernel):  # which may be any code
            return None
        modules += [child for child in module._modules.values() if child is not None]
        for value in (*own.values(), *module._parameters.values(), *module._buffers.values()):
            if type(value) in (int, float, bool):
                settings.append(value)
            elif issubclass(type(value), Tensor):
                tensors.append(value)
    readable = all(_is_plain(t) and t.dtype != torch.bfloat16 for t in tensors)  # by NumPy
    if not readable or any(t.requires_grad for t in tensors) or is_transformed(*tensors):
        return None
    return [*modules[1:], *settings, *(t.numpy().tobytes() for t in tensors)]
