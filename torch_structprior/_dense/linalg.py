"""Small dense factorisations that handle singular matrices on purpose, with no jitter."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import scipy.linalg
import torch
from torch import Tensor

from .._plumbing.compat import (
    anywhere,
    as_constants,
    extremes,
    has_values,
    is_differentiated,
    is_transformed,
    readable,
    unwrapped,
)
from .rounding import EPS, amplified, count_above, rank_bound, residue, surely_regular
from .svd import svd

M = TypeVar("M")

LOG_2PI = math.log(2 * math.pi)
_TINY = torch.finfo(torch.float64).tiny


def identity(size: int, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def log_diagonal(triangle: Tensor) -> Tensor:
    """log |det| of a triangular matrix."""
    return triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)


def solve_upper(upper: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(upper, right, upper=True)


def solve_factored(lower: Tensor, right: Tensor) -> Tensor:
    """`(L Lᵀ)⁻¹ right`. Unlike `cholesky_solve`, it does not copy L."""
    return solve_upper(lower.mT, solve_lower(lower, right))


def on_columns(apply: Callable[[M, Tensor], Tensor], matrix: M, vectors: Tensor) -> Tensor:
    """`apply(matrix, columns)`, for vectors along the last dimension with any leading ones."""
    columns = vectors.reshape(vectors.shape[:-1].numel(), vectors.shape[-1]).mT
    result = apply(matrix, columns)
    return result.mT.reshape(*vectors.shape[:-1], result.shape[0])


def times_root(rows: Tensor, root: Tensor) -> Tensor:
    """`rows @ root`, where a scalar root stands for a multiple of the identity."""
    return rows * root if root.ndim == 0 else rows @ root


def try_cholesky(matrix: Tensor) -> Tensor | None:
    """The lower Cholesky factor, or None. Success does not show that the matrix is regular."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    # CUDA can report success on NaN, which always reaches the diagonal.
    failed = (info != 0) | ~lower.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)
    return None if anywhere(failed) else lower


def graded_qr(matrix: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """`torch.linalg.qr`, but the large rows go first, so that the small ones keep their digits."""
    order = matrix.detach().norm(dim=1).argsort(descending=True, stable=True)
    basis, upper = torch.linalg.qr(matrix[order], mode=mode)
    return basis if mode == "r" else basis[order.argsort()], upper


def gram_factor(rows: Tensor) -> Tensor:
    """The Cholesky factor of `rowsᵀ rows`, by QR, which does not square the condition number."""
    _, upper = graded_qr(rows, "reduced" if is_differentiated(rows) else "r")
    return upper.mT * upper.detach().diagonal().sign()


def require_symmetric(matrix: Tensor, name: str, eps: float) -> None:
    matrix = matrix.detach()
    if matrix.numel() and anywhere((matrix - matrix.mT).abs() > eps**0.5 * matrix.abs().max()):
        raise ValueError(f"{name} must be a symmetric matrix, as a covariance is")


def is_diagonal(matrix: Tensor) -> bool:
    """Whether a matrix is diagonal, and not negative."""
    return readable(matrix) and bool(matrix.count_nonzero() == (matrix.diagonal() > 0).sum())


def split_spectrum(matrix: Tensor, eps: float, floor: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
    """A symmetric matrix's eigenvalues, and orthonormal bases of its range and its null space.

    Eigenvalues within rounding of the largest, or of `floor`, count as zero.
    """
    values, vectors = torch.linalg.eigh(matrix.detach())
    top = values[-1:].clamp_min(floor)
    nullity = len(values) - count_above(values, rank_bound(len(values), eps) * top)
    return values, vectors[:, nullity:], vectors[:, :nullity]


class PsdFactor(NamedTuple):
    """`Bᵀ M B = L Lᵀ` for a positive semi-definite M, whose null space B and `null` complete.

    B and `null` are constants, because eigenvectors have no derivative where eigenvalues repeat.
    Whatever is computed from them and M has the right derivatives, to any order, at M's rank.
    """

    lower: Tensor  # L, (k, k)
    basis: Tensor | None = None  # B, (m, k); None for the identity, where M is regular
    null: Tensor | None = None  # (m, m - k), orthonormal
    eps: float = EPS  # the precision to which M's range is known
    zero: Tensor | None = None  # (m,): the entries that have no variance

    def root(self, matrix: Tensor) -> Tensor:
        """S `(m, k)` of full column rank with `S Sᵀ = M`."""
        if self.basis is None:
            return self.lower
        return zeroed(solve_lower(self.lower, self.basis.mT @ matrix).mT, self.zero)


def zeroed(root: Tensor, rows: Tensor | None) -> Tensor:
    """With exact zeros in these rows, which hold rounding error. They keep their derivatives."""
    return root if rows is None else root - root.detach() * rows[:, None]


def graded_basis(columns: Tensor, sizes: Tensor) -> Tensor:
    """An orthonormal basis of columns whose rows have these sizes, accurate in the small rows too.

    QR keeps small rows only if the large come first, and if it pivots on the columns.
    """
    order = sizes.argsort(descending=True)
    graded = columns[order]
    if readable(graded) and graded.numel():
        graded = graded[:, pivot_order(graded)]
    return torch.linalg.qr(graded).Q[order.argsort()]


def pivot_order(columns: Tensor) -> list[int]:
    """The order in which a QR factorisation with pivoting takes the columns."""
    with as_constants():
        values = unwrapped(columns).detach().cpu().numpy()
    return scipy.linalg.qr(values, mode="r", pivoting=True)[1].tolist()


def orthonormal_by_rows(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R with `Q = columns R⁻¹`, so that small rows keep their digits and zero rows stay 0."""
    upper = identity(columns.shape[1], columns.device)
    for _ in range(2):  # the first pass leaves an error of EPS times the condition number
        step = torch.linalg.qr(columns, mode="r").R
        columns, upper = solve_lower(step.mT, columns.mT).mT, step @ upper
    return columns, upper


class Scaling(NamedTuple):
    """The entries that have some variance, each over its own scale."""

    scales: Tensor  # (m,), positive
    live: Tensor | slice

    @classmethod
    def of(cls, scales: Tensor, zero: Tensor) -> "Scaling":
        if readable(scales):
            return cls(scales.where(~zero, 1.0), (~zero).nonzero()[:, 0])
        return cls(scales.where(~zero, scales.amax().clamp_min(_TINY)), slice(None))

    def applied(self, rows: Tensor) -> Tensor:
        return (rows / self.scales[:, None])[self.live]

    def weights(self, columns: Tensor) -> Tensor:
        """Combinations of the scaled live entries, as combinations of all entries."""
        if isinstance(self.live, Tensor):
            zeros = columns.new_zeros(len(self.scales), columns.shape[1])
            columns = zeros.index_copy(0, self.live, columns)
        return columns / self.scales[:, None]

    def null_space(self, columns: Tensor) -> Tensor:
        """An orthonormal basis of `weights(columns)` and of the entries that are not live."""
        scales = self.scales[self.live]
        basis = graded_basis(columns / scales[:, None], 1 / scales)
        if isinstance(self.live, slice):
            return basis
        unit = identity(len(self.scales), scales.device)
        others = unit.diagonal().index_fill(0, self.live, 0.0) > 0
        return torch.cat([unit[:, self.live] @ basis, unit[:, others]], 1)


def psd_factor(matrix: Tensor, name: str | None, eps: float = EPS) -> PsdFactor:
    """Factorise a covariance matrix of precision `eps`, at whatever rank it has.

    The rank is that of the correlation matrix, so that it does not depend on the units. With no
    `name` to blame, negative eigenvalues are taken for rounding error.
    """
    size, lower = len(matrix), try_cholesky(matrix)
    # Rounding lets the factorisation of about every second singular matrix succeed.
    if lower is not None and surely_regular(condition_number(lower), size, eps):
        return PsdFactor(lower)
    for scaling, zero in _scalings(matrix.detach(), eps):
        correlation = scaling.applied(scaling.applied(matrix.detach()).mT)
        values, basis, null = split_spectrum(correlation, eps, floor=1.0)
        lost = matrix.detach().square() * zero[:, None] > eps * matrix.detach().square().amax()
        if not (anywhere(values[:1] < -rank_bound(size, eps) * values[-1:]) or anywhere(lost)):
            break
    if name and anywhere(values[:1] < -(eps**0.5) * values[-1:].abs()):
        least, _ = extremes(torch.linalg.eigvalsh(matrix.detach()))
        raise ValueError(
            f"{name} must be positive semi-definite, but has the eigenvalue {least:.3g}"
        )
    # The errors of n² entries add up to √n of one in any direction, however large the largest is.
    regular = len(values) == size and not anywhere(values[0] <= rank_bound(size, eps) * size**0.5)
    if lower is not None and (regular or basis.shape[1] == size):
        return PsdFactor(lower)
    kept, basis = values[null.shape[1] :], scaling.weights(basis)
    if null.shape[1] and len(kept):
        eps = amplified(eps, extremes(kept[-1] / kept[0])[1])
    lower = torch.linalg.cholesky(basis.mT @ matrix @ basis)
    return PsdFactor(lower, basis, scaling.null_space(null), eps if null.shape[1] else EPS, zero)


def _scalings(matrix: Tensor, eps: float) -> Iterator[tuple[Scaling, Tensor]]:
    """Scales and entries with no variance, to try until the correlations are those of a covariance.

    Small entries may hold the errors of the large ones, and then only the largest scale will do.
    """
    variances, largest = matrix.diagonal(), matrix.abs().amax().clamp_min(_TINY)
    large = variances > rank_bound(len(matrix), eps) * largest
    reach = (matrix.abs() * large / variances.where(large, 1.0).sqrt()).amax(1)
    zero = residue(variances, reach, eps)
    yield Scaling.of(variances.abs().sqrt(), zero), zero
    yield Scaling.of(variances.abs().sqrt(), ~large), ~large
    none = torch.zeros_like(zero)
    yield Scaling.of(largest.sqrt().expand(len(matrix)), none), none


def psd_root(matrix: Tensor, name: str | None, eps: float = EPS) -> Tensor:
    """S `(m, k)` of full column rank with `S Sᵀ = matrix`. See `psd_factor`."""
    return psd_factor(matrix, name, eps).root(matrix)


@torch.no_grad()
def condition_number(lower: Tensor) -> float:
    """An estimate, from below, of the condition number of `L Lᵀ` scaled to a unit diagonal.

    That is the number which bounds the error of a Cholesky solve. A batch gives its largest.
    """
    if not lower.numel() or not has_values(lower):
        return 1.0
    lower = lower.detach()
    scale = torch.linalg.vector_norm(lower, dim=-1, keepdim=True)
    steps = torch.arange(1, lower.shape[-1] + 1, dtype=lower.dtype, device=lower.device)
    large = small = (steps * steps).sin()[:, None]  # a fixed start with no pattern
    for _ in range(3):
        large = lower @ (lower.mT @ (large / large.norm(dim=-2, keepdim=True) / scale)) / scale
        small = solve_factored(lower, small / small.norm(dim=-2, keepdim=True) * scale) * scale
    _, estimate = extremes(large.norm(dim=-2) * small.norm(dim=-2))
    return estimate if math.isfinite(estimate) else math.inf


def root_log_density(
    root: Tensor, x: Tensor, scales: Tensor, error: float
) -> tuple[Tensor, Tensor]:
    """The density of N(0, root rootᵀ) on its support at x `(..., m)`, and x's part off it.

    `root` is `(m, k)`, of full column rank, and its rows are known to `error` times their `scales`.
    Distances are in those units.
    """
    unit, x = root / scales[:, None], x / scales
    basis, upper = torch.linalg.qr(unit)
    inside = x @ basis
    square = on_columns(solve_upper, upper, inside).square().sum(-1)
    total = square + len(upper) * LOG_2PI + log_volume(unit, scales, error)
    return -total / 2, (x - inside @ basis.mT).detach() * scales


def safe_sqrt(x: Tensor) -> Tensor:
    """√x, with a zero gradient at zero instead of NaN."""
    return torch.where(x > 0, x, 1.0).sqrt() * (x > 0)


def complement(columns: Tensor) -> Tensor:
    """An orthonormal basis, with derivatives, of what independent columns leave out."""
    rest = graded_qr(columns.detach(), "complete")[0][:, columns.shape[1] :]
    if not is_differentiated(columns):
        return rest
    basis = torch.linalg.qr(columns).Q
    return torch.linalg.qr(rest - basis @ (basis.mT @ rest)).Q


def narrowed(root: Tensor, rank: int, scales: Tensor) -> Tensor:
    """A root of `root rootᵀ` that has only `rank` columns. `scales` are those of its rows."""
    unit = root / scales.where(scales > 0, 1.0)[:, None]
    left = svd(unit.detach())[0][:, :rank]
    return root @ torch.linalg.qr(unit.mT @ left).Q


def log_volume(root: Tensor, scales: Tensor, error: float) -> Tensor:
    """The log of the product of the non-zero eigenvalues of `B Bᵀ`, for `B = diag(scales) root`.

    A row within `error` of the span of larger ones lies in it. Otherwise the rounding error of a
    large row would outweigh a small row.
    """
    (count, rank), total = root.shape, root.new_zeros(())
    if count == rank:
        return 2 * (log_diagonal(torch.linalg.qr(root).R) + scales.log().sum())
    if rank and readable(root) and not is_transformed(root):
        upper = torch.linalg.qr(root.detach(), mode="r").R
        root, total = solve_lower(upper.mT, root.mT).mT, log_diagonal(upper)
        root = _as_staircase(root, scales.detach(), min(error, EPS**0.25))
    order = scales.argsort(descending=True)  # QR keeps small rows only if the large come first
    return 2 * (total + log_diagonal(torch.linalg.qr((root * scales[:, None])[order]).R))


def _as_staircase(basis: Tensor, scales: Tensor, error: float) -> Tensor:
    """Orthonormal columns, turned so that each row is 0 in those that only smaller rows need."""
    bands = (scales.amax() / scales).log10().floor()  # within a decade, rounding outweighs nothing
    left, taken = identity(basis.shape[1], basis.device), []
    reach = torch.full_like(scales, len(left))
    for band in bands.unique()[:-1]:
        rows = basis.detach()[bands == band] @ left
        _, values, turn = svd(rows, full=len(rows) < left.shape[1])
        new, left = (left @ turn.mT).tensor_split([count_above(values, error)], 1)
        taken.append(new)
        reach = reach.masked_fill(bands == band, len(left) - left.shape[1])
    turned = basis @ torch.cat([*taken, left], 1)
    beyond = torch.arange(len(left), device=basis.device) >= reach[:, None]
    return turned - turned.detach() * beyond  # which keeps their derivatives
