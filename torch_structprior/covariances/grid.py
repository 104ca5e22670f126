"""A grid of entries, its differences, and the transform that diagonalises them."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import Shape
from .._plumbing.compat import is_differentiated, readable
from ..structures.checks import Dims
from .cosine_transform import SHORT_MODE, Cosines, Hartley, ModeBasis


def as_grid_options(dims: Dims, periodic: bool) -> tuple[tuple[int, ...] | None, bool]:
    if periodic not in (False, True):
        raise TypeError(f"periodic must be True or False, but is {periodic!r}")
    return None if dims is None else tuple(np.atleast_1d(np.asarray(dims)).tolist()), bool(periodic)


def differences(shape: Shape, dim: int, order: int, periodic: bool) -> scipy.sparse.csr_array:
    """D, which takes differences of this order along one mode of a tensor."""
    entries = np.arange(math.prod(shape)).reshape(shape)
    starts = np.arange(max(shape[dim] - order * (not periodic), 0))
    terms = [entries.take(starts + k, dim, mode="wrap").ravel() for k in range(order + 1)]
    weights = [(-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
    count = len(terms[0])
    places = np.tile(np.arange(count), order + 1), np.concatenate(terms)
    return scipy.sparse.csr_array((np.repeat(weights, count), places), (count, entries.size))


class Grid:
    """The orthogonal basis U of tensors of this shape, which transforms the modes `dims`."""

    def __init__(
        self, shape: Shape, dims: tuple[int, ...], periodic: bool, device: torch.device
    ) -> None:
        self.shape, self.periodic, self.device = shape, periodic, device
        kind = Hartley if periodic else Cosines
        # Keyed from the end, so that leading dimensions do not matter.
        self.bases: dict[int, ModeBasis] = {d - len(shape): kind(shape[d], device) for d in dims}

    def _each_mode(self, x: Tensor, apply: Callable[[ModeBasis, Tensor], Tensor]) -> Tensor:
        if not x.numel():  # which the FFT refuses
            return x
        tensor = x.unflatten(-1, self.shape)
        for dim, basis in self.bases.items():
            tensor = apply(basis, tensor.movedim(dim, -1)).movedim(-1, dim)
        return tensor.flatten(-len(self.shape))

    def _scipy_serves(self, x: Tensor) -> bool:
        """torch has no cosine transform, and SciPy's is three times as fast as one from its FFT."""
        plain = x.device.type == "cpu" and readable(x) and not is_differentiated(x)
        long = any(basis.size > SHORT_MODE for basis in self.bases.values())
        return plain and long and not self.periodic and x.numel() > 0

    def _by_scipy(self, transform: Callable[..., np.ndarray], x: Tensor) -> Tensor:
        values, workers = x.detach().unflatten(-1, self.shape).numpy(), torch.get_num_threads()
        result = transform(values, axes=tuple(self.bases), norm="ortho", workers=workers)
        return torch.from_numpy(result).reshape(x.shape)

    def analyse(self, x: Tensor) -> Tensor:
        """`Uᵀ x`."""
        if self._scipy_serves(x):
            return self._by_scipy(scipy.fft.dctn, x)
        return self._each_mode(x, lambda basis, values: basis.analyse(values))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """`U coefficients`."""
        if self._scipy_serves(coefficients):
            return self._by_scipy(scipy.fft.idctn, coefficients)
        return self._each_mode(coefficients, lambda basis, values: basis.synthesise(values))

    def summed(self, terms: dict[int, Tensor]) -> Tensor:
        """For each basis vector, the sum over the modes of that mode's term at its frequency."""
        total = torch.zeros(self.shape, dtype=torch.float64, device=self.device)
        for dim, values in terms.items():
            total = total + values.view(-1, *[1] * (-dim - 1))
        return total.flatten()

    def variances(self, spectrum: Tensor) -> Tensor:
        """The diagonal of `U diag(spectrum) Uᵀ`."""
        return self._each_mode(spectrum, lambda basis, values: basis.variances(values))
