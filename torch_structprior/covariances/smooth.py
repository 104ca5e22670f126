"""`sp.Smooth`: a Matérn field on the grid of a tensor's entries."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn import functional

from .._support.arrays import Shape, anywhere, as_count, as_tensor, device_of
from .._support.lazy import lazy
from .._support.module import trainable
from .._support.scales import ScaledModule
from .._support.sparse.matrix import Sparse
from ..structures.checks import Dims, as_dims
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .sources import CovarianceSource
from .spectral import Grid, Spectral

# The data's spectrum is averaged over about this many neighbouring frequencies, which leaves an
# error near 10% from eight probes.
_NEIGHBOURS = 25


class Smooth(CovarianceSource, ScaledModule):
    """The belief that neighbouring entries are alike, for `base_covariance`.

    Its precision is `c · (I + Σ_d lengthscale_d² DᵀD)^order`, where D takes first differences along
    mode d, and c makes the variances average 1. That is a Matérn field on the grid.

    Args:
        lengthscale: in entries: one, or one for each mode in `dims`. Trainable.
        order: 1 suits photographs and rough series; 2 and above are smoother.
        dims: the modes along which entries are alike, by default all. Leave out colour channels.
        periodic: whether those modes wrap round.
    """

    _bases = {"lengthscale": "base_lengthscale"}

    @trainable()
    def __init__(
        self,
        lengthscale: float | Sequence[float] | Tensor = 10.0,
        order: int = 1,
        dims: Dims = None,
        periodic: bool = False,
    ) -> None:
        super().__init__(device=device_of(lengthscale))
        if periodic not in (False, True):
            raise TypeError(f"periodic must be True or False, but is {periodic!r}")
        self.order, self.periodic = as_count(order, "order"), bool(periodic)
        self.dims = None if dims is None else tuple(np.atleast_1d(np.asarray(dims)).tolist())
        lengthscales = _as_lengthscales(lengthscale).to(self.device)
        self.register_buffer("base_lengthscale", lengthscales.new_ones(()))
        # In float64, so that unequal lengthscales read back as they were given.
        self.raw_lengthscale = torch.nn.Parameter(torch.zeros_like(lengthscales.detach()))
        self.lengthscale = lengthscales
        if self.dims is not None:
            self._require_one_for_each(len(self.dims))

    @property
    def lengthscale(self) -> Tensor:
        """`()`, or one for each mode. It can be assigned to."""
        return self._scale("lengthscale").value().to(self.dtype)

    @lengthscale.setter
    def lengthscale(self, value: float | Sequence[float] | Tensor) -> None:
        lengthscales, count = _as_lengthscales(value), self.raw_lengthscale.numel()
        if lengthscales.numel() not in (1, count):
            raise ValueError(
                f"lengthscale has {lengthscales.numel()} values, but this Smooth has {count}; "
                "build a new one to change their number"
            )
        self._scale("lengthscale").assign(lengthscales)

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.4g}" for value in self.lengthscale.flatten().tolist())
        text = f"lengthscale={f'[{values}]' if self.raw_lengthscale.ndim else values}"
        text += f", order={self.order}" + ("" if self.dims is None else f", dims={self.dims}")
        return f"Smooth({text}{', periodic=True' if self.periodic else ''})"

    def _require_one_for_each(self, modes: int) -> None:
        if self.raw_lengthscale.numel() not in (1, modes):
            raise ValueError(
                f"lengthscale has {self.raw_lengthscale.numel()} values for {modes} modes; give "
                "one, or one for each mode in dims"
            )

    def arguments(self) -> dict[str, object]:
        """What `__init__` needs to build this again from a model file."""
        lengthscale = self._scale("lengthscale").value().tolist()
        settings = {"order": self.order, "dims": self.dims, "periodic": self.periodic}
        return {"lengthscale": lengthscale, **settings}

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        """The covariance of a tensor of this shape, as the solvers use it."""
        modes = as_dims(self.dims, shape)
        modes = modes if self.dims is None else tuple(d % len(shape) for d in self.dims)  # as given
        self._require_one_for_each(len(modes))
        lengthscales = self._scale("lengthscale").value().to(device).expand(len(modes))
        return MaternField(Grid(shape, modes, self.periodic, device), lengthscales, self.order)


def _as_lengthscales(value: float | Sequence[float] | Tensor) -> Tensor:
    values = as_tensor(value, "lengthscale").double()
    if not values.numel() or values.squeeze().ndim > 1:
        raise ValueError(f"lengthscale must be a number or a list, but has shape {values.shape}")
    if anywhere(~(values.isfinite() & (values > 0))):
        raise ValueError(f"lengthscale must be positive and finite, but is {values.tolist()}")
    return values.flatten() if values.ndim else values


class MaternField(Spectral):
    """The covariance whose precision is `c · M^order`, with `M = I + Σ_d ℓ_d² DᵀD`."""

    def __init__(self, grid: Grid, lengthscales: Tensor, order: int) -> None:
        self.weights = dict(zip(grid.bases, lengthscales.square().unbind(), strict=True))  # ℓ_d²
        eigenvalues = lengthscales.new_ones(grid.shape)
        for dim, basis in grid.bases.items():
            along_mode = basis.eigenvalues.view(-1, *[1] * (-dim - 1))
            eigenvalues = eigenvalues + self.weights[dim] * along_mode
        spectrum = eigenvalues.flatten() ** -order
        self.order, self.constant = order, spectrum.mean()
        self.grad_enabled = torch.is_grad_enabled()
        super().__init__(grid, spectrum / self.constant)

    def solve(self, x: Tensor) -> Tensor:
        # The stencil is several times as fast as two transforms.
        tensor = x.unflatten(-1, self.grid.shape)
        for _ in range(self.order):
            terms = (w * self._second_difference(tensor, dim) for dim, w in self.weights.items())
            tensor = sum(terms, tensor)
        return tensor.flatten(-len(self.grid.shape)) * self.constant

    def _second_difference(self, tensor: Tensor, dim: int) -> Tensor:
        """`DᵀD` along one mode."""
        if self.grid.periodic:
            return 2 * tensor - tensor.roll(1, dim) - tensor.roll(-1, dim)
        steps = functional.pad(tensor.diff(dim=dim), [0, 0] * (-dim - 1) + [1, 1])
        return steps.diff(dim=dim).neg_()

    @lazy
    def _precision(self) -> Sparse:
        step = Sparse.diagonal_matrix(self.spectrum.new_ones(self.size))
        for dim, weight in self.weights.items():
            matrix = _second_differences(self.grid.shape, dim, self.grid.periodic)
            step = step + Sparse.from_scipy(matrix, self.device).scaled(weight)
        return functools.reduce(operator.matmul, [step] * self.order).scaled(self.constant)

    def sparse_form(self) -> SparseForm:
        return SparseForm(self._precision)

    def preconditioner(self, data: DataPrecision) -> Preconditioner:
        """The inverse of the posterior precision's diagonal, in the better of two bases.

        The grid's basis suits blurs and projections, and the entries' suits scattered pixels. By
        Hadamard's inequality, the diagonal with the smaller product is nearer the whole matrix.
        """
        in_grid = 1 / self.spectrum + self._smoothed(
            self.grid.analyse(data.probes).square().mean(0)
        )
        if data.diagonal is not None:
            in_entries = self.grid.variances(1 / self.spectrum) + data.diagonal
            if in_entries.log().sum() < in_grid.log().sum():
                return Preconditioner.jacobi(in_entries)
        inverse = Spectral(self.grid, 1 / in_grid)
        return Preconditioner(inverse.multiply, inverse.diagonal())

    def _smoothed(self, spectrum: Tensor) -> Tensor:
        tensor = spectrum.view(self.grid.shape)
        reach = max(round(_NEIGHBOURS ** (1 / len(self.grid.bases))) // 2, 1)
        for dim in self.grid.bases:
            lines = tensor.movedim(dim, -1)
            means = functional.avg_pool1d(
                lines.reshape(-1, 1, lines.shape[-1]), 2 * reach + 1, 1, reach, False, False
            )
            tensor = means.view(lines.shape).movedim(-1, dim)
        return tensor.flatten()


def _second_differences(shape: Shape, dim: int, periodic: bool) -> scipy.sparse.csr_array:
    """`DᵀD` along one mode of a tensor, as an n×n matrix."""
    entries = np.arange(math.prod(shape)).reshape(shape)
    following = np.roll(entries, -1, dim)
    if not periodic:
        entries, following = (np.delete(a, -1, dim) for a in (entries, following))
    pairs = np.stack([entries.ravel(), following.ravel()], 1).ravel()
    signs, starts = np.resize([-1.0, 1.0], len(pairs)), np.arange(0, len(pairs) + 1, 2)
    differences = scipy.sparse.csr_array((signs, pairs, starts), (entries.size, math.prod(shape)))
    return (differences.T @ differences).tocsr()
