"""`sp.Precision`: a covariance that is known by its sparse inverse."""

import torch
from torch import Tensor

from .._checks.arrays import Array, Shape, as_tensor, device_of, float_dtype, is_sparse
from .._checks.labels import ROWS, agreeing, matrix_labels
from .._dense.conjugate_gradients import solve_symmetric
from .._dense.rounding import precision, rank_bound
from .._plumbing.compat import is_differentiated
from .._plumbing.lazy import lazy
from .._plumbing.limits import TooLargeError, fits
from .._plumbing.random import fixed_probes, standard_normal
from .._sparse.cholesky import Factor, factorise
from .._sparse.fill import forecast
from .._sparse.matrix import Sparse
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .sources import CovarianceSource

# The seconds that a factorisation may take where conjugate gradients could do without it.
WORTH_FACTORISING = 30.0


class Precision(CovarianceSource):
    """The covariance `Q⁻¹`, for `base_covariance`, `latent_covariance` or `noise`.

    Args:
        Q: a symmetric positive definite matrix, SciPy or torch sparse (or dense): the inverse
            covariance of a graph, a mesh or an autoregression. Gradients reach a torch matrix.
    """

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, Q: Array) -> None:
        device = device_of(Q) or torch.device("cpu")
        super().__init__(
            torch.promote_types(float_dtype(Q) or torch.float32, torch.float32), device
        )
        self.axis_labels = agreeing(matrix_labels(Q, "Q", ROWS))
        matrix = _checked(Q, device)
        self.register_buffer("starts", matrix.index(matrix.starts))
        self.register_buffer("columns", matrix.index(matrix.columns))
        self.register_buffer("values", matrix.values)
        self.size = matrix.shape[0]
        with torch.no_grad():
            _require_regular(self._built(device), precision(float_dtype(Q)))

    def __repr__(self) -> str:
        return f"Precision({self.size}×{self.size}, {len(self.values)} non-zeros)"

    def arguments(self) -> dict[str, object]:
        """What `__init__` needs to build this again from a model file."""
        return {"Q": self._built(self.device).matrix.coo()}

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        """The covariance of a tensor of this shape, as the solvers use it."""
        return self._built(device)

    def _built(self, device: torch.device) -> "SparsePrecision":
        if device in self._cache:
            return self._cache[device]
        with torch.inference_mode(False):
            starts, columns = (index.cpu().numpy().copy() for index in (self.starts, self.columns))
            values = self.values.to(device, copy=True)
            built = SparsePrecision(Sparse(starts, columns, values, (self.size, self.size)))
        if not self.values.requires_grad and not is_differentiated(values):
            self._cache[device] = built  # and its factor with it
        return built


def _checked(Q: Array, device: torch.device) -> Sparse:
    given = Q if is_sparse(Q) else as_tensor(Q, "Q").to_sparse()
    matrix = Sparse.from_user(given, "Q", device)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"Q must be a square matrix, but has shape {tuple(matrix.shape)}")
    host = matrix.host()
    if host.nnz and abs(host - host.T).max() > precision(float_dtype(Q)) ** 0.5 * abs(host).max():
        raise ValueError("Q must be a symmetric matrix, as an inverse covariance is")
    if not (host.diagonal() > 0).all():
        raise _not_regular()
    return (matrix + matrix.T).scaled(matrix.values.new_full((), 0.5))


def _require_regular(covariance: "SparsePrecision", eps: float) -> None:
    if not covariance.worth_factorising:
        return  # conjugate gradients will say so
    try:
        pivots = covariance.factor.pivots()
    except torch.linalg.LinAlgError:
        raise _not_regular() from None
    if not (pivots > rank_bound(len(pivots), eps) * covariance.matrix.host().diagonal()).all():
        raise _not_regular()


def _not_regular() -> ValueError:
    return ValueError(
        "Q must be positive definite, but is singular or has a negative eigenvalue; for a graph "
        "Laplacian, add a small multiple of the identity"
    )


class SparsePrecision(Covariance):
    """`Q⁻¹`, with `Q = F Fᵀ` factorised at first need. Its root is `Q⁻¹ F`."""

    def __init__(self, matrix: Sparse, always_factorise: bool = False) -> None:
        self.always_factorise = always_factorise
        self.matrix, self.size, self.device = matrix, matrix.shape[0], matrix.device
        self.grad_enabled = torch.is_grad_enabled()

    @lazy
    def worth_factorising(self) -> bool:
        if self.always_factorise:
            return True
        cost = forecast(self.matrix)
        return cost.seconds <= WORTH_FACTORISING and fits(cost.numbers)

    @lazy
    def factor(self) -> Factor:
        if not self.worth_factorising and not fits(forecast(self.matrix).numbers):
            raise TooLargeError(
                f"the sparse factor of a precision over {self.size} values is too large for the "
                "memory here; only means can be had without it, from solver='iterative'"
            )
        return factorise(self.matrix)

    def multiply(self, x: Tensor) -> Tensor:
        if "factor" in vars(self) or self.worth_factorising:
            return self.factor.solve(x)
        return solve_symmetric(
            self.solve, Preconditioner.jacobi(self.matrix.diagonal()).multiply, x
        )

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.factor.solve(self.factor.times(u))

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.factor.transposed_times(self.factor.solve(x))

    def solve(self, x: Tensor) -> Tensor:
        return self.matrix.times(x)

    def whiten(self, x: Tensor) -> Tensor:
        return self.factor.transposed_times(x)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.factor.times(standard_normal(count, self.size, self.device, generator))

    def logdet(self) -> Tensor:
        return -self.factor.logdet()

    def diagonal(self) -> Tensor:
        return self.factor.inverse_diagonal()

    @torch.no_grad()
    def scales(self) -> Tensor:
        # The deviations given all other values, times one solve's estimate of what those add.
        scales = self.matrix.diagonal().rsqrt()
        if not self.worth_factorising:
            return scales
        probe = fixed_probes(1, self.size, self.device).sign() / scales
        return scales * (probe * self.multiply(probe)).mean().clamp_min(1).sqrt()

    def sparse_form(self) -> SparseForm:
        return SparseForm(self.matrix)

    def preconditioner(self, data: DataPrecision) -> Preconditioner:
        """The exact inverse of Q plus the data's diagonal, or else of the diagonal of both."""
        if not self.worth_factorising:
            return Preconditioner.jacobi(self.matrix.diagonal() + data.rough_diagonal())
        factor = factorise(self.matrix + Sparse.diagonal_matrix(data.rough_diagonal()))
        return Preconditioner(factor.solve, factor.inverse_diagonal())
