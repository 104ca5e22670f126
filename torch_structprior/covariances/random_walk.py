"""`sp.RandomWalk`: independent differences along the modes of a grid."""

import functools
import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import Shape, as_count
from .._dense.rounding import rank_bound
from .._plumbing.lazy import lazy
from .._plumbing.module import cached
from .._plumbing.random import standard_normal
from .._sparse.matrix import Sparse
from ..structures.checks import Dims, as_dims
from .base import Covariance, DataPrecision, Preconditioner
from .flat import SparseFlat
from .grid import Grid, as_grid_options, differences
from .grid_preconditioners import best_preconditioner
from .intrinsic import Intrinsic
from .sources import CovarianceSource
from .spectral import Spectral


class RandomWalk(CovarianceSource):
    """The belief that differences are small, for `base_covariance` or `kernel`.

    Differences of this order along each mode in `dims` are independent, with the prior's
    outputscale as their variance: the precision is `Σ_d D_dᵀ D_d`. It says nothing of polynomials
    below that order, which the structure or the data must determine.

    Args:
        order: 1 leaves the level free. 2 leaves the slope free too, and is Whittaker or
            Hodrick-Prescott smoothing with λ = noise / outputscale.
        dims: the modes along which to take differences, by default all.
        periodic: whether those modes wrap round. Only the level is then free.
    """

    def __init__(self, order: int = 1, dims: Dims = None, periodic: bool = False) -> None:
        super().__init__()
        self.order, self.may_be_flat = as_count(order, "order"), True
        self.dims, self.periodic = as_grid_options(dims, periodic)

    def __repr__(self) -> str:
        dims = "" if self.dims is None else f", dims={self.dims}"
        return f"RandomWalk(order={self.order}{dims}{', periodic=True' if self.periodic else ''})"

    def arguments(self) -> dict[str, object]:
        """What `__init__` needs to build this again from a model file."""
        return {"order": self.order, "dims": self.dims, "periodic": self.periodic}

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        """The belief over a tensor of this shape, as the solvers use it."""
        modes = as_dims(self.dims, shape)
        return cached(
            self,
            (shape, modes, device, self.order, self.periodic),
            lambda: Differences(Grid(shape, modes, self.periodic, device), self.order),
        )


class Differences(Intrinsic):
    """The precision `DᵀD`, where D stacks the differences along each mode of the grid.

    Its condition number is about `J^(2·order)`, so it is not factorised where a transform or
    running sums invert it.
    """

    def __init__(self, grid: Grid, order: int) -> None:
        self.grid, self.order = grid, order
        steps = [differences(grid.shape, dim, order, grid.periodic) for dim in grid.bases]
        self.steps = Sparse.from_scipy(scipy.sparse.vstack(steps, "csr"), grid.device)
        self._long_modes = [dim for dim in grid.bases if grid.shape[dim] > order]
        flat = _polynomials(grid, 1 if grid.periodic else order)
        super().__init__(self.steps.T @ self.steps, flat)

    def _eigenvalues(self, grid: Grid) -> Tensor:
        """Exact at order 1 or with periodic ends, and otherwise near those of `DᵀD`."""
        return grid.summed(
            {dim: basis.eigenvalues**self.order for dim, basis in grid.bases.items()}
        )

    @lazy
    def _closed_form(self) -> tuple[Covariance, float] | None:
        """`regular`, and what its log-determinant lacks."""
        grid, order = self.grid, self.order
        if grid.periodic or order == 1:
            values = self._eigenvalues(grid)
            return Spectral(grid, 1 / values.where(values > 0, 1.0)), 0.0
        if len(self._long_modes) != 1:
            return None
        (dim,) = self._long_modes
        length = grid.shape[dim]
        # pdet(DᵀD) = det(D Dᵀ) = Π_k C(J + k, 2k + 1) / C(2k, k)
        terms = (math.comb(length + k, 2 * k + 1) / math.comb(2 * k, k) for k in range(order))
        logdet = -sum(map(math.log, terms)) * (self.size // length)
        return RunningSums(grid.shape, dim, order, self.device), logdet

    @property
    def regular(self) -> Covariance:
        return super().regular if self._closed_form is None else self._closed_form[0]

    def logdet(self) -> Tensor:
        if self._closed_form is None:
            return super().logdet()
        return self.regular.logdet() + self._closed_form[1]

    def scales(self) -> Tensor:
        return (super().scales().norm() / self.size**0.5).expand(self.size)  # no value is special

    def solve(self, x: Tensor) -> Tensor:
        return self.steps.T.times(self.steps.times(x))

    def whiten(self, x: Tensor) -> Tensor:
        return self.steps.times(x)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        white = standard_normal(count, self.steps.shape[0], self.device, generator)
        return self.steps.T.times(white)

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        if len(self._long_modes) < 2:  # where a factor is as cheap as a transform
            return super().preconditioner(data)
        least = self._eigenvalues(self.grid).unique()[1]  # keeps the flat directions positive
        return best_preconditioner(self.grid, lambda grid: self._eigenvalues(grid) + least, data)


def _polynomials(grid: Grid, order: int) -> SparseFlat:
    """Those below this order in each mode of the grid, for each index of the other modes."""
    bases, pins = [], []
    for dim, length in enumerate(grid.shape, -len(grid.shape)):
        count = min(order, length) if dim in grid.bases else length
        pins.append(np.linspace(0, length - 1, count).round().astype(int))
        if count == length:
            bases.append(scipy.sparse.eye_array(length, format="csr"))
        else:
            values = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), count - 1)
            basis = np.linalg.qr(values).Q.T
            bases.append(
                scipy.sparse.csr_array(basis * (np.abs(basis) > rank_bound(0) / length**0.5))
            )
    rows = functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), bases)
    return SparseFlat(rows, np.ravel_multi_index(np.ix_(*pins), grid.shape).ravel(), grid.device)


class RunningSums(Covariance):
    """`S Sᵀ`, where S takes running sums `order` times along one mode. Its determinant is 1."""

    def __init__(self, shape: Shape, dim: int, order: int, device: torch.device) -> None:
        self.shape, self.dim, self.order = shape, dim, order
        self.size, self.device = math.prod(shape), device

    def root_multiply(self, u: Tensor) -> Tensor:
        tensor = u.unflatten(-1, self.shape)
        for _ in range(self.order):
            tensor = tensor.cumsum(self.dim)
        return tensor.flatten(-len(self.shape))

    def whiten(self, x: Tensor) -> Tensor:
        tensor = x.unflatten(-1, self.shape)
        for _ in range(self.order):
            tensor = tensor.diff(
                dim=self.dim, prepend=torch.zeros_like(tensor.narrow(self.dim, 0, 1))
            )
        return tensor.flatten(-len(self.shape))

    # Reversing the values transposes a Toeplitz matrix, and S and its inverse are such.

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.root_multiply(x.flip(-1)).flip(-1)

    def solve(self, x: Tensor) -> Tensor:
        return self.whiten(self.whiten(x).flip(-1)).flip(-1)

    def multiply(self, x: Tensor) -> Tensor:
        return self.root_multiply(self.root_transpose(x))

    def logdet(self) -> Tensor:
        return torch.zeros((), dtype=torch.float64, device=self.device)

    def diagonal(self) -> Tensor:
        first = torch.zeros(self.shape, dtype=torch.float64, device=self.device)
        first.narrow(self.dim, 0, 1).fill_(1)
        return (
            self.root_multiply(first.flatten()).square().view(self.shape).cumsum(self.dim).flatten()
        )
