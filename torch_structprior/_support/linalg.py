"""Small dense factorisations that handle singular matrices on purpose, with no jitter."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .arrays import anywhere
from .compat import extremes, has_values, is_differentiated, readable
from .rounding import EPS, amplified, count_above, rank_bound, surely_regular

M = TypeVar("M")

LOG_2PI = math.log(2 * math.pi)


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
    null: Tensor | None = None  # (m, m - k)
    eps: float = EPS  # the precision to which M's range is known

    @classmethod
    def of_rank(cls, matrix: Tensor, rank: int) -> "PsdFactor":
        """For a matrix whose rank is known."""
        if rank == len(matrix):
            return cls(torch.linalg.cholesky(matrix))
        null, basis = torch.linalg.eigh(matrix.detach())[1].split([len(matrix) - rank, rank], 1)
        return cls(torch.linalg.cholesky(basis.mT @ matrix @ basis), basis, null)

    def root(self, matrix: Tensor) -> Tensor:
        """S `(m, k)` of full column rank with `S Sᵀ = M`."""
        if self.basis is None:
            return self.lower
        return solve_lower(self.lower, self.basis.mT @ matrix).mT


def psd_factor(matrix: Tensor, name: str | None, eps: float = EPS) -> PsdFactor:
    """Factorise a covariance matrix of precision `eps`, at whatever rank it has.

    With no `name` to blame, negative eigenvalues are taken for rounding error.
    """
    size, lower = len(matrix), try_cholesky(matrix)
    # Rounding lets the factorisation of about every second singular matrix succeed.
    if lower is not None and surely_regular(condition_number(lower), size, eps):
        return PsdFactor(lower)
    variances = matrix.detach().diagonal()
    if is_diagonal(matrix):  # exact, however unequal the scales
        unit, kept = identity(size, matrix.device), variances > 0
        basis = unit[:, kept]
        return PsdFactor(torch.linalg.cholesky(basis.mT @ matrix @ basis), basis, unit[:, ~kept])

    # The rank is that of the correlation matrix, so that it does not depend on the units. In a
    # singular matrix, a variance within rounding of the largest may be all that is left of a zero.
    largest = variances.abs().max().clamp_min(torch.finfo(matrix.dtype).tiny)
    if lower is not None:
        values = torch.linalg.eigvalsh(matrix.detach() / torch.outer(*[variances.sqrt()] * 2))
        if count_above(values, rank_bound(size, eps) * values[-1]) == size:
            return PsdFactor(lower)
    scale = variances.where(variances > rank_bound(size, eps) * largest, largest).sqrt()[:, None]
    values, basis, null = split_spectrum(matrix / scale / scale.mT, eps, floor=1.0)
    if anywhere(values[0] < -rank_bound(size, eps) * values[-1]):
        # Small entries hold the errors of the large ones, so only one scale will do for all.
        scale = largest.sqrt()
        values, basis, null = split_spectrum(matrix / largest, eps, floor=1.0)
    if name and anywhere(values[0] < -(eps**0.5) * values[-1].abs()):
        least, _ = extremes(torch.linalg.eigvalsh(matrix.detach()))
        raise ValueError(
            f"{name} must be positive semi-definite, but has the eigenvalue {least:.3g}"
        )
    kept = values[null.shape[1] :]
    condition = extremes(kept[-1] / kept[0])[1] if len(kept) else 1.0
    basis = basis / scale
    lower = torch.linalg.cholesky(basis.mT @ matrix @ basis)
    return PsdFactor(lower, basis, null / scale, amplified(eps, condition))


def psd_root(matrix: Tensor, name: str | None, eps: float = EPS) -> Tensor:
    """S `(m, k)` of full column rank with `S Sᵀ = matrix`. See `psd_factor`."""
    return psd_factor(matrix, name, eps).root(matrix)


@torch.no_grad()
def condition_number(lower: Tensor) -> float:
    """An estimate, from below, of the condition number of `L Lᵀ` scaled to a unit diagonal.

    That is the number which bounds the error of a Cholesky solve.
    """
    if not len(lower) or not has_values(lower):
        return 1.0
    lower = lower.detach()
    scale = torch.linalg.vector_norm(lower, dim=1, keepdim=True)
    steps = torch.arange(1, len(lower) + 1, dtype=lower.dtype, device=lower.device)
    large = small = (steps * steps).sin()[:, None]  # a fixed start with no pattern
    for _ in range(3):
        large = lower @ (lower.mT @ (large / large.norm() / scale)) / scale
        small = solve_factored(lower, small / small.norm() * scale) * scale
    _, estimate = extremes(large.norm() * small.norm())
    return estimate if math.isfinite(estimate) else math.inf


def root_log_density(root: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The density of N(0, root rootᵀ) on its support at `deviation` `(..., m)`, and the distance
    from that support. `root` is `(m, k)`, of full column rank."""
    basis, upper = torch.linalg.qr(root)
    inside = deviation @ basis
    white = solve_upper(upper, inside.reshape(math.prod(inside.shape[:-1]), len(upper)).mT)
    square = white.square().sum(0).reshape(inside.shape[:-1])
    distance = (deviation - inside @ basis.mT).detach().norm(dim=-1)
    return -0.5 * (square + len(upper) * LOG_2PI) - log_diagonal(upper), distance


def safe_sqrt(x: Tensor) -> Tensor:
    """√x, with a zero gradient at zero instead of NaN."""
    return torch.where(x > 0, x, 1.0).sqrt() * (x > 0)


def row_space(matrix: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """Orthonormal bases of the column space, the row space and the null space of `matrix`.

    The last two are differentiable, even where singular values repeat.
    """
    wide = bool(matrix.shape[0] < matrix.shape[1])  # a trace makes tensors of sizes
    left, values, right = torch.linalg.svd(matrix.detach(), full_matrices=wide)
    rank = count_above(values, tolerance)
    left, rows, null = left[:, :rank], right[:rank].mT, right[rank:].mT
    if is_differentiated(matrix):
        rows = torch.linalg.qr(matrix.mT @ left).Q
        null = torch.linalg.qr(null - rows @ (rows.mT @ null)).Q
    return left, rows, null


def solve_square(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix⁻¹ right`, by QR. torch's LU has wrong second derivatives in forward mode."""
    basis, upper = torch.linalg.qr(matrix)
    return solve_upper(upper, basis.mT @ right)


def log_volume(root: Tensor, scales: Tensor) -> Tensor:
    """The log of the product of the non-zero eigenvalues of `B Bᵀ`, for `B = diag(scales) root`."""
    if root.shape[0] == root.shape[1]:
        return 2 * (log_diagonal(torch.linalg.qr(root).R) + scales.log().sum())
    order = scales.argsort(descending=True)  # QR keeps small rows only if the large come first
    return 2 * log_diagonal(torch.linalg.qr((root * scales[:, None])[order]).R)
