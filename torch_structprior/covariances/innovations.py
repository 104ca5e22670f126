"""The belief that `D x` is white, where D takes from each value a weighted sum of earlier ones."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._checks.arrays import Shape
from .._dense.linalg import complement, log_diagonal, solve_upper
from .._dense.rounding import EPS
from .._plumbing.compat import as_constants
from .._plumbing.lazy import lazy
from .._plumbing.limits import require_memory
from .._plumbing.random import standard_normal
from .._sparse.matrix import Sparse
from .base import Covariance, SparseForm
from .flat import Flat, SparseFlat
from .intrinsic import Intrinsic
from .sparse_precision import SparsePrecision

UNDETERMINED = (
    "these data do not determine the first max(lags) values of sp.Autoregression, or a flat "
    "direction beside them; start each series at its first observation, leave out series with "
    "too few, or use shorter lags"
)


class Lags:
    """Where D and `DᵀD` have entries. The taps c are 1 for the lag 0, and -a_k for the others."""

    def __init__(self, shape: Shape, dim: int, lags: tuple[int, ...], device: torch.device) -> None:
        self.shape, self.dim, self.device = shape, dim - len(shape), device
        self.lags, self.order, self.size = np.array([0, *lags]), max(lags), math.prod(shape)
        self.stride, self.length = math.prod(shape[dim + 1 :]), shape[dim]
        self.times = np.arange(self.size) // self.stride % self.length
        self.rank = self.size // self.length * (self.length - self.order)

    def _earlier(self, x: Tensor, lag: int) -> Tensor:
        """`x_(t-lag)` for each `t ≥ max(lags)`."""
        tensor = x.unflatten(-1, self.shape)
        return tensor.narrow(self.dim, self.order - lag, self.length - self.order)

    def lagged(self, x: Tensor) -> Tensor:
        return torch.stack([self._earlier(x, lag).flatten() for lag in self.lags[1:].tolist()], 1)

    def steps(self, taps: Tensor, x: Tensor) -> Tensor:
        """`D x`."""
        terms = (
            tap * self._earlier(x, lag) for tap, lag in zip(taps, self.lags.tolist(), strict=True)
        )
        return functools.reduce(torch.add, terms).flatten(-len(self.shape))

    def matrix(self, taps: Tensor) -> Sparse:
        """D."""
        rows = np.flatnonzero(self.times >= self.order)
        columns = (rows[:, None] - self.stride * self.lags).ravel()
        starts = len(taps) * np.arange(len(rows) + 1)
        return Sparse(starts, columns, taps.repeat(len(rows)), (len(rows), self.size))

    def precision(self, taps: Tensor) -> Sparse:
        """`DᵀD`. Its rows repeat but near the ends, so each kind of row is computed once."""
        pattern, active, offsets, places = self._layout
        products = taps.new_zeros(len(taps), int(offsets.max()) + 1)
        products = products.scatter(1, offsets, taps[:, None] * taps)
        return pattern.with_values((active @ products).flatten().index_select(0, places))

    @functools.cached_property
    @as_constants()
    def _layout(self) -> tuple[Sparse, Tensor, Tensor, Tensor]:
        """The pattern; the taps that reach each kind of row; the column offset of each pair of
        taps, by its number; and each entry's place in the table of kinds and offsets."""
        lags, time = self.lags, np.arange(self.length)[:, None]
        distances, offsets = np.unique(lags[:, None] - lags, return_inverse=True)
        offsets = offsets.reshape(len(lags), -1)
        require_memory(6 * self.size * len(distances), "the precision of these lags", "use fewer")
        reached = (time + lags >= self.order) & (time + lags < self.length)
        changes = np.append(True, (reached[1:] != reached[:-1]).any(1))
        active, kinds = reached[changes], (np.cumsum(changes) - 1)[self.times]
        touched = np.zeros((len(lags), len(distances)))
        np.put_along_axis(touched, offsets, 1.0, 1)
        stored = (active @ touched > 0) | (distances == 0)
        rows, numbers = np.nonzero(stored[kinds])
        starts = np.append(0, np.cumsum(stored.sum(1)[kinds]))
        index = np.int32 if len(rows) < 2**31 else np.int64
        columns = (rows + self.stride * distances[numbers]).astype(index)
        places = torch.as_tensor(kinds[rows] * len(distances) + numbers, device=self.device)
        no_values = torch.zeros(0, dtype=torch.float64, device=self.device)
        pattern = Sparse(starts.astype(index), columns, no_values, (self.size, self.size))
        active_taps = torch.as_tensor(active, dtype=torch.float64, device=self.device)
        return pattern, active_taps, torch.as_tensor(offsets, device=self.device), places


class FirstValues(Flat):
    """The null space of D: the series that follow from their first values with no noise.

    Their density is 1 in those first values. Running the recursion may overflow, so the basis comes
    from `Dᵀ = Q R` instead, and is formed only for dense solvers.
    """

    moves = True

    def __init__(self, lags: Lags, taps: Tensor, factors: Tensor | None = None) -> None:
        self.lags, self.taps, self.factors = lags, taps, factors  # on the values, if any
        self.count, self.grad_enabled = lags.size - lags.rank, torch.is_grad_enabled()

    @lazy
    def factorised(self) -> tuple[Tensor, Tensor]:
        """Q and R."""
        size = self.lags.size
        require_memory(
            8 * size**2, f"a dense autoregression of {size} values", "use solver='sparse'"
        )
        steps = self.lags.matrix(self.taps).dense()
        return torch.linalg.qr((steps if self.factors is None else steps / self.factors).mT)

    @property
    def log_volume(self) -> Tensor:  # type: ignore[override]
        volume = 2 * log_diagonal(self.factorised[1])
        return volume if self.factors is None else volume + 2 * self.factors.log().sum()

    def rescaled(self, factors: Tensor) -> Flat:
        return FirstValues(self.lags, self.taps, factors)

    def project(self, x: Tensor) -> Tensor:
        rough, _ = self.factorised
        return x - x @ rough @ rough.mT

    def basis(self) -> Tensor:
        return complement(self.factorised[0]).mT

    def reach(self) -> Tensor:
        first = torch.as_tensor(self.lags.times < self.lags.order, device=self.lags.device)
        return first | (self.taps[1:] != 0).any()


class Innovations(Covariance):
    """The precision `DᵀD`. Each row of D has a new value with the weight 1, so `logdet` is 0."""

    flat: FirstValues

    def __init__(self, lags: Lags, coefficients: Tensor) -> None:
        self.lags, self.size, self.device = lags, lags.size, lags.device
        self.taps = torch.cat([coefficients.new_ones(1), -coefficients])
        self.flat, self.grad_enabled = FirstValues(lags, self.taps), torch.is_grad_enabled()

    @lazy
    def _steps(self) -> Sparse:
        return self.lags.matrix(self.taps)

    @lazy
    def _gram(self) -> SparsePrecision:
        """`(D Dᵀ)⁻¹`. The root is the pseudo-inverse `Dᵀ (D Dᵀ)⁻¹`."""
        return SparsePrecision(self._steps @ self._steps.T, always_factorise=True)

    def whiten(self, x: Tensor) -> Tensor:
        return self.lags.steps(self.taps, x)

    def quadratic(self, x: Tensor) -> Tensor:
        return self.whiten(x).square().sum()

    def solve(self, x: Tensor) -> Tensor:
        return self._steps.T.times(self.whiten(x))

    def root_multiply(self, u: Tensor) -> Tensor:
        return self._steps.T.times(self._gram.multiply(u))

    def root_transpose(self, x: Tensor) -> Tensor:
        return self._gram.multiply(self.whiten(x))

    def multiply(self, x: Tensor) -> Tensor:
        return self.root_multiply(self.root_transpose(x))

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._steps.T.times(standard_normal(count, self.rank, self.device, generator))

    def logdet(self) -> Tensor:
        return self.taps.new_zeros(())

    def diagonal(self) -> Tensor:
        """Where it is finite, which takes coefficients that are all 0."""
        return self.taps.new_ones(self.size)

    def dense_root(self) -> Tensor:
        basis, upper = self.flat.factorised
        return solve_upper(upper, basis.mT).mT

    @property
    def rank(self) -> int:
        return self.lags.rank

    @property
    def root_size(self) -> int:
        return self.lags.rank

    def sparse_form(self) -> SparseForm:
        return SparseForm(self.lags.precision(self.taps))

    def with_fixed_flat(self) -> Covariance:
        """The same belief, for code that holds the flat directions as constants."""
        lags, recursion = self.lags, np.zeros(self.lags.order + 1)
        recursion[lags.lags] = self.taps.detach().cpu().numpy()
        require_memory(
            8 * lags.order * self.size, f"{self.flat.count} flat directions", "use kernel"
        )
        # The input that makes a filter start with the values of each row of the identity.
        inputs = np.zeros((lags.order, lags.length))
        inputs[:, : lags.order] = np.triu(scipy.linalg.toeplitz(recursion[:-1]))
        series = scipy.signal.lfilter([1.0], recursion, inputs)
        series[:, : lags.order] = np.eye(lags.order)
        if not np.abs(series).max() < EPS**-0.5:
            raise ValueError(
                "these coefficients of sp.Autoregression make a series explode, which float64 "
                "cannot follow under a structure or slack; give its equations as measurements"
            )
        before, after = (
            scipy.sparse.eye_array(n)
            for n in (self.size // lags.length // lags.stride, lags.stride)
        )
        # A series that has died away is known only beside what it was, as it is to `DᵀD`.
        peaks = np.maximum.accumulate(np.abs(series), 1) * (series != 0)
        rows, sizes = (
            scipy.sparse.kron(scipy.sparse.kron(before, csr_array(one), "csr"), after, "csr")
            for one in (series, peaks)
        )
        pins = np.flatnonzero(lags.times < lags.order)
        flat = SparseFlat.spanned(rows, pins, self.device, sizes=sizes)
        return _FixedFlat(self, flat)


class _FixedFlat(Intrinsic):
    def __init__(self, moving: Innovations, flat: SparseFlat) -> None:
        super().__init__(moving.sparse_form().precision, flat)
        self.moving = moving

    def whiten(self, x: Tensor) -> Tensor:
        return self.moving.whiten(x)

    def logdet(self) -> Tensor:
        return self.matrix.values.new_zeros(())
