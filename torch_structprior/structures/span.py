"""The combinations of a few given tensors."""

import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import Array, as_tensor, device_of, float_dtype, require_finite
from .._checks.labels import labels_of
from .._dense.linalg import identity, orthonormal_by_rows, pivot_order, solve_upper
from .._dense.rounding import amplified, given_precision, rank_bound
from .._dense.svd import svd
from .._plumbing.module import cached
from .._sparse.independence import GRADED, balancing
from .base import Structure
from .checks import result_dtype

_SAMPLE = 4096  # rows, from which the columns' units are fitted


class Span(Structure):
    """`W = Σ_k β_k X[..., k]`. With the orthonormal `V = X T`, the coordinates are `T⁻¹ β`."""

    columns: Tensor

    def __init__(self, X: Array) -> None:
        given, dtype = as_tensor(X, "X"), float_dtype(X)
        if given.ndim < 2 or not given.numel():
            raise ValueError(
                f"X has shape {tuple(given.shape)}, but must be (*shape, k) for k covariates; for "
                "one, pass X[..., None]"
            )
        require_finite(given, "X")
        super().__init__(given.shape[:-1], result_dtype(dtype), device_of(X))
        self.rank = given.shape[-1]
        columns = given.detach().to(self.device, torch.float64, copy=True).reshape(-1, self.rank)
        self._columns_eps = eps = given_precision(columns, dtype)
        self.eps = amplified(eps, _require_independent(columns, eps))
        self.register_buffer("columns", columns)
        self.axis_labels = labels_of(X, "X", *((mode,) for mode in range(len(self.shape))), None)

    def __repr__(self) -> str:
        return f"Covariates({self.shape}, {self.rank} columns)"

    def _factors(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """V and T."""

        def build() -> tuple[Tensor, Tensor]:
            columns = self.columns.to(device)
            factors = _column_factors(columns)
            # Pivoting keeps the columns of V apart in each row's own unit too.
            order = pivot_order(torch.linalg.qr(columns * factors, mode="r").R)
            basis, upper = orthonormal_by_rows(columns[:, order])
            unit = identity(self.rank, device)
            weights = unit[:, order] @ solve_upper(upper, unit)
            # A residue in place of a zero would give a unit to a direction that no row sees.
            # It leaves T, so that V stays a combination of the columns in its smallest rows too.
            residues = weights * (columns.norm(dim=0)[:, None] * weights.abs() <= rank_bound(0))
            basis, terms = basis - columns @ residues, columns.abs() @ weights.abs()
            return basis * (basis.abs() > rank_bound(0) * terms), weights - residues

        return cached(self, ("factors", device), build)

    def expand_flat(self, z: Tensor) -> Tensor:
        return z @ self._factors(z.device)[0].to(z.dtype).mT

    def reduce_flat(self, w: Tensor) -> Tensor:
        return w @ self._factors(w.device)[0].to(w.dtype)

    def log_volume(self, device: torch.device) -> float:
        """`log det(XᵀX)`."""
        return -2 * float(torch.linalg.slogdet(self._factors(device)[1])[1])

    def _value_rows(self, device: torch.device) -> Tensor:
        return self._factors(device)[1]

    def _sparse_basis(self) -> scipy.sparse.csr_array:
        def build() -> scipy.sparse.csr_array:
            return scipy.sparse.csr_array(self._factors(self.device)[0].cpu().numpy())

        return cached(self, "sparse_basis", build)

    def _coordinate_scales(self, scales: Tensor) -> Tensor:
        terms = self.columns.to(scales.device).abs() @ self._value_rows(scales.device).abs()
        return (scales[:, None] * terms).norm(dim=0)

    def _entry_scales(self, scales: Tensor) -> Tensor:
        return (self._factors(scales.device)[0] * scales).norm(dim=1)

    def _entry_errors(self, z: Tensor) -> Tensor:
        coefficients = z @ self._value_rows(z.device).mT
        return self._columns_eps * coefficients.abs() @ self.columns.to(z.device).abs().mT

    def _row_sizes(self, device: torch.device) -> Tensor:
        sizes = _row_lengths(self.columns.to(device))
        return sizes / sizes.max()


def _column_factors(columns: Tensor) -> Tensor:
    """They bring the columns to one unit, whatever the units of the rows."""
    sample = columns[:: max(len(columns) // _SAMPLE, 1)]
    _, factors = balancing(scipy.sparse.csr_array(sample.cpu().numpy()))
    return torch.as_tensor(factors, device=columns.device)


def _row_lengths(columns: Tensor) -> Tensor:
    return (columns * _column_factors(columns)).norm(dim=1)


def _spectrum(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values and right vectors of the columns, each over its length."""
    lengths = columns.norm(dim=0)
    upper = torch.linalg.qr(columns / lengths.where(lengths > 0, 1.0), mode="r").R
    return svd(upper, full=True)[1:]


def _require_independent(columns: Tensor, eps: float) -> float:
    """Give the condition number of the columns, with each column and row in its own unit."""
    count, (values, directions) = columns.shape[1], _spectrum(columns)
    if values[0] > GRADED * values[-1]:  # as it also is where a few rows outweigh the others
        sizes = _row_lengths(columns)[:, None]
        balanced = _spectrum(columns / sizes.where(sizes > 0, 1.0))
        values, directions = max((values, directions), balanced, key=lambda found: found[0][-1])
    if len(values) == count and values[-1] > rank_bound(count, eps):
        return float(values[0] / values[-1])
    weights = directions[-1].abs()
    involved = (weights > rank_bound(count, eps) ** 0.5).nonzero()[:, 0].tolist()
    if len(involved) == 1:
        raise ValueError(f"covariate {involved[0]} of X is zero everywhere; leave it out")
    raise ValueError(
        f"covariates {involved} of X are collinear, so their coefficients cannot be told apart; "
        "leave one out, or centre those that are nearly constant"
    )
