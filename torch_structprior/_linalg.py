"""Small dense factorisations that handle singular matrices on purpose, with no jitter."""

import math

import torch
from torch import Tensor

from ._arrays import anywhere
from ._compat import readable

EPS = torch.finfo(torch.float64).eps
LOG_2PI = math.log(2 * math.pi)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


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


def try_cholesky(matrix: Tensor) -> Tensor | None:
    """The lower Cholesky factor, or None. Success does not show that the matrix is regular."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    # CUDA can report success on NaN, which always reaches the diagonal.
    failed = (info != 0) | ~lower.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)
    return None if anywhere(failed) else lower


def rounding(size: int, eps: float) -> float:
    """The relative size below which a singular value is rounding error, for data of precision
    `eps` factorised in float64."""
    return max(4 * size * EPS, 4 * eps)


def require_symmetric(matrix: Tensor, name: str, eps: float) -> None:
    matrix = matrix.detach()
    if matrix.numel() and anywhere((matrix - matrix.mT).abs() > eps**0.5 * matrix.abs().max()):
        raise ValueError(f"{name} must be a symmetric matrix, as a covariance is")


def is_diagonal(matrix: Tensor) -> bool:
    """Whether a matrix is diagonal, and not negative."""
    return readable(matrix) and bool(matrix.count_nonzero() == (matrix.diagonal() > 0).sum())


def split_spectrum(
    matrix: Tensor, name: str | None, eps: float = EPS, floor: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Orthonormal bases of the range and the null space of a positive semi-definite matrix.

    With no `name` to blame, negative eigenvalues are taken for rounding error.
    """
    values, vectors = torch.linalg.eigh(matrix.detach())
    top = max(float(values.abs().max()), floor) if len(values) else 0.0
    if name and anywhere(values < -(eps**0.5) * top):
        raise ValueError(
            f"{name} must be positive semi-definite, but has the eigenvalue {values[0]:.3g}"
        )
    kept = values > rounding(len(values), eps) * top
    return vectors[:, kept], vectors[:, ~kept]


def psd_root(matrix: Tensor, name: str | None, eps: float = EPS) -> Tensor:
    """L `(R, k)` of full column rank with `L Lᵀ = matrix`, differentiable at any rank."""
    lower = try_cholesky(matrix)
    if lower is not None:
        return lower
    if is_diagonal(matrix):  # exact, however unequal the scales
        kept = matrix.diagonal() > 0
        return matrix[:, kept] / matrix.diagonal()[kept].sqrt()
    # Eigenvectors have no gradient where eigenvalues repeat, so they only choose the subspace.
    basis, _ = split_spectrum(matrix, name, eps)
    image = basis.mT @ matrix
    return solve_lower(torch.linalg.cholesky(image @ basis), image).mT


@torch.no_grad()
def condition_number(lower: Tensor) -> float:
    """An estimate, from below, of the condition number of `L Lᵀ` scaled to a unit diagonal.

    That is the number which bounds the error of a Cholesky solve.
    """
    if not len(lower) or not readable(lower):
        return 1.0
    scale = torch.linalg.vector_norm(lower, dim=1, keepdim=True)
    steps = torch.arange(1, len(lower) + 1, dtype=lower.dtype, device=lower.device)
    large = small = (steps * steps).sin()[:, None]  # a fixed start with no pattern
    for _ in range(3):
        large = lower @ (lower.mT @ (large / large.norm() / scale)) / scale
        small = solve_factored(lower, small / small.norm() * scale) * scale
    estimate = float(large.norm() * small.norm())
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
    wide = matrix.shape[0] < matrix.shape[1]
    left, values, right = torch.linalg.svd(matrix.detach(), full_matrices=wide)
    rank = int((values > tolerance).sum()) if readable(values) else len(values)
    left, rows, null = left[:, :rank], right[:rank].mT, right[rank:].mT
    if matrix.requires_grad and torch.is_grad_enabled():
        rows = torch.linalg.qr(matrix.mT @ left).Q
        null = null - rows @ (rows.mT @ null)
    return left, rows, null


def log_volume(root: Tensor, scales: Tensor) -> Tensor:
    """The log of the product of the non-zero eigenvalues of `B Bᵀ`, for `B = diag(scales) root`."""
    if root.shape[0] == root.shape[1]:
        return 2 * (root.slogdet()[1] + scales.log().sum())
    order = scales.argsort(descending=True)  # QR keeps small rows only if the large come first
    return 2 * log_diagonal(torch.linalg.qr((root * scales[:, None])[order]).R)
