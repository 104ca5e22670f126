"""`sp.Smooth`: a Matérn field on the grid of a tensor's entries."""

import functools
import math
import operator
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks.arrays import Shape, as_count, as_tensor, device_of
from .._plumbing.compat import anywhere, is_transformed
from .._plumbing.lazy import lazy
from .._plumbing.module import trainable
from .._plumbing.scales import ScaledModule
from .._sparse.matrix import Sparse
from ..structures.checks import Dims, as_dims
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .frequencies import FrequencyNodes
from .grid import Grid, as_grid_options, differences
from .grid_preconditioners import best_preconditioner
from .processes import AS_A_PART, Process
from .spectral import Spectral


class Smooth(Process, ScaledModule):
    """The belief that neighbouring entries are alike, for `base_covariance`, `kernel` or `noise`.

    Its precision is `c · (I + Σ_d lengthscale_d² DᵀD)^order`, where D takes first differences along
    mode d, and c makes the variances average 1. That is a Matérn field on the grid.

    Args:
        lengthscale: in entries: one, or one for each mode in `dims`. Trainable.
        order: 1 suits rough series, and 2 noisy photographs; higher orders are smoother still.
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
        self.is_stationary = True
        self.order = as_count(order, "order")
        self.dims, self.periodic = as_grid_options(dims, periodic)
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

    def _noise_shape(self, count: int, cells: Tensor | Shape | None) -> Shape:
        shape = (count,) if cells is None else cells.shape if torch.is_tensor(cells) else cells
        if max(shape) != count or math.prod(shape) != count:
            warnings.warn(
                f"as noise, sp.Smooth runs along the {count} measurements as one series, whatever "
                f"their gaps and modes; to follow those, {AS_A_PART}",
                stacklevel=2,
            )
        return (count,)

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
        self.order, self.grad_enabled = order, torch.is_grad_enabled()
        self.grid, self.size, self.device = grid, math.prod(grid.shape), grid.device

    @lazy
    def _normalised(self) -> tuple[Tensor, Tensor]:
        spectrum = self._eigenvalues(self.grid).reciprocal()
        constant = spectrum.mean()
        return spectrum / constant, constant

    @property
    def spectrum(self) -> Tensor:  # type: ignore[override]
        return self._normalised[0]

    @property
    def constant(self) -> Tensor:
        return self._normalised[1]

    def nodes(self) -> FrequencyNodes:
        """Frequencies from which the spectrum can be interpolated, at any lengthscales."""
        return FrequencyNodes(self.grid, 2 * self.order)

    def spectrum_at(self, nodes: FrequencyNodes) -> Tensor:
        """The spectrum there, with no work of the grid's size."""
        terms = (self.weights[dim] * values for dim, values in nodes.eigenvalues.items())
        spectrum = sum(terms, nodes.counts.new_ones(1)).flatten() ** -self.order
        return spectrum * (self.size / (nodes.counts @ spectrum))

    def _eigenvalues(self, grid: Grid) -> Tensor:
        """Those of `M^order`, with the ends that this grid has."""
        terms = {dim: self.weights[dim] * basis.eigenvalues for dim, basis in grid.bases.items()}
        return (1 + grid.summed(terms)) ** self.order

    def solve(self, x: Tensor) -> Tensor:
        # The stencil is several times as fast as two transforms.
        tensor = x.unflatten(-1, self.grid.shape)
        for _ in range(self.order):
            # Under vmap the sum must have the weights' batch before they are added in place.
            result = tensor + 0 * self.constant if is_transformed() else tensor.clone()
            for dim, weight in self.weights.items():  # add `ℓ² Dᵀ (D x)`
                length = tensor.shape[dim] - 1
                steps = tensor.diff(dim=dim) * weight
                result.narrow(dim, 1, length).add_(steps)
                result.narrow(dim, 0, length).sub_(steps)
                if self.grid.periodic:
                    around = (tensor.select(dim, 0) - tensor.select(dim, -1)) * weight
                    result.select(dim, 0).add_(around)
                    result.select(dim, -1).sub_(around)
            tensor = result
        return tensor.flatten(-len(self.grid.shape)) * self.constant

    @lazy
    def _precision(self) -> Sparse:
        step = Sparse.diagonal_matrix(self.spectrum.new_ones(self.size))
        for dim, weight in self.weights.items():
            steps = differences(self.grid.shape, dim, 1, self.grid.periodic)
            step = step + Sparse.from_scipy(steps.T @ steps, self.device).scaled(weight)
        return functools.reduce(operator.matmul, [step] * self.order).scaled(self.constant)

    def sparse_form(self) -> SparseForm:
        return SparseForm(self._precision)

    def preconditioner(self, data: DataPrecision) -> Preconditioner:
        return best_preconditioner(
            self.grid, lambda grid: self.constant * self._eigenvalues(grid), data
        )
