"""`sp.Precision`: a belief that is known by its sparse precision, which may be singular."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._checks.arrays import Array, Shape, as_coo, as_tensor, device_of, float_dtype, is_sparse
from .._checks.labels import ROWS, agreeing, labels_of, matrix_labels
from .._dense.rounding import EPS, given_precision, precision, rank_bound
from .._plumbing.compat import is_differentiated
from .._sparse.matrix import Sparse
from .base import Covariance
from .intrinsic import Intrinsic, with_precision
from .null_spaces import (
    checked_null_space,
    flat_of,
    laplacian_islands,
    small_null_space,
    without_false_pull,
)
from .sources import CovarianceSource
from .sparse_precision import SparsePrecision


class Precision(CovarianceSource):
    """The belief with the precision Q, for `base_covariance`, `latent_covariance`, `kernel` or
    `noise`.

    Args:
        Q: a symmetric positive semi-definite matrix, SciPy or torch sparse (or dense): the inverse
            covariance of a graph, a mesh or an autoregression. Gradients reach a torch matrix.
        null_space: if Q is singular, a basis `(n, k)` of the directions in which the belief is
            flat. It is found for a graph Laplacian, and for up to 1,000 rows with a clear rank.
    """

    starts: Tensor
    columns: Tensor
    values: Tensor
    null_space: Tensor | None

    def __init__(self, Q: Array, null_space: Array | None = None) -> None:
        device, dtype = device_of(Q, null_space) or torch.device("cpu"), float_dtype(Q)
        super().__init__(torch.promote_types(dtype or torch.float32, torch.float32), device)
        self.axis_labels = agreeing(
            matrix_labels(Q, "Q", ROWS), labels_of(null_space, "null_space", ROWS)
        )
        matrix = _checked(Q, device)
        self.size = matrix.shape[0]
        eps = given_precision(matrix.values.detach(), dtype)
        rows, null_eps = None, EPS
        if null_space is not None:
            null_eps = max(eps, _precision_of(null_space))
            rows = checked_null_space(null_space, matrix, null_eps)
        if rows is None and (islands := laplacian_islands(matrix.host(), eps)) is not None:
            # Rounding leaves the row sums of a Laplacian near zero, but they must be zero.
            on_islands = torch.as_tensor(islands.sum(0), device=device)
            matrix = matrix + Sparse.diagonal_matrix(-matrix.row_sums() * on_islands)
            rows = islands
        self.register_buffer("starts", matrix.index(matrix.starts))
        self.register_buffer("columns", matrix.index(matrix.columns))
        self.register_buffer("values", matrix.values)
        self._set_null_space(rows, null_eps)
        if not self._is_definite(precision(dtype) if rows is None else eps):
            found, error = (None, eps) if null_space is not None else small_null_space(matrix, eps)
            self._set_null_space(found, error)
            if found is None or not self._is_definite(eps):
                raise _not_definite(null_space is not None)
        elif rows is None:
            # The last pivot of a singular Q is large if its flat direction hardly moves that value.
            self._set_null_space(*small_null_space(matrix, eps, only_rounding=True))
            if self.may_be_flat and not self._is_definite(eps):
                self._set_null_space(None, EPS)

    def _set_null_space(self, rows: csr_array | None, eps: float) -> None:
        """Its rows are held as (row, column, value) triples, which a state dict can take."""
        triples = None
        if rows is not None:
            entries = rows.tocoo()
            triples = torch.tensor(np.stack([*entries.coords, entries.data]), device=self.device)
        self.register_buffer("null_space", triples)
        self.may_be_flat, self.null_eps, self._cache = rows is not None, eps, {}

    def _null_rows(self) -> csr_array | None:
        if self.null_space is None:
            return None
        *places, values = self.null_space.cpu().numpy()
        rows, columns = np.array(places, int)
        return csr_array((values, (rows, columns)), (rows.max() + 1, self.size))

    @torch.no_grad()
    def _is_definite(self, eps: float) -> bool:
        """Whether Q is positive definite off its null space, as far as a factor can show."""
        try:
            built = self._built(self.device)
            regular = built if isinstance(built, SparsePrecision) else built.regular
            assert isinstance(regular, SparsePrecision)
            diagonal = regular.matrix.host().diagonal()
            if not (diagonal > 0).all() or not SparsePrecision(regular.matrix).worth_factorising:
                return bool((diagonal > 0).all())  # conjugate gradients will find any other fault
            return bool((regular.factor.pivots() > rank_bound(self.size, eps) * diagonal).all())
        except (torch.linalg.LinAlgError, np.linalg.LinAlgError):
            return False

    def __repr__(self) -> str:
        return f"Precision({self.size}×{self.size}, {len(self.values)} non-zeros)"

    def arguments(self) -> dict[str, object]:
        """What `__init__` needs to build this again from a model file."""
        rows = self._null_rows()
        basis = None if rows is None else Sparse.from_scipy(rows.T, self.device).coo()
        if basis is not None and self.null_eps >= precision(torch.float32):
            basis = basis.float()  # which says how well it is known
        return {"Q": self._built(self.device).matrix.coo(), "null_space": basis}

    def covariance(self, shape: Shape, device: torch.device) -> Covariance:
        """The covariance of a tensor of this shape, as the solvers use it."""
        return self._built(device)

    def _built(self, device: torch.device) -> SparsePrecision | Intrinsic:
        if device in self._cache:
            return self._cache[device]
        with torch.inference_mode(False):
            starts, columns = (index.cpu().numpy().copy() for index in (self.starts, self.columns))
            values = self.values.to(device, copy=True)
            matrix = Sparse(starts, columns, values, (self.size, self.size))
            rows = self._null_rows()
            flat = None if rows is None else flat_of(rows, matrix, self.null_eps)
            if flat is not None and self.null_eps > EPS:
                matrix = without_false_pull(matrix, flat)
            built = with_precision(matrix, flat)
        if not self.values.requires_grad and not is_differentiated(values):
            self._cache[device] = built  # and its factor with it
        return built


def _checked(Q: Array, device: torch.device) -> Sparse:
    given = Q if is_sparse(Q) else as_tensor(Q, "Q").to_sparse()
    matrix = Sparse.from_user(given, "Q", device)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"Q must be a square matrix, but has shape {tuple(matrix.shape)}")
    gaps, sizes = np.abs((matrix.host() - matrix.T.host()).data), np.abs(matrix.host().data)
    if gaps.max(initial=0) > precision(float_dtype(Q)) ** 0.5 * sizes.max(initial=0):
        raise ValueError("Q must be a symmetric matrix, as an inverse covariance is")
    return (matrix + matrix.T).scaled(matrix.values.new_full((), 0.5))


def _precision_of(matrix: Array) -> float:
    values = as_coo(matrix, "null_space") if is_sparse(matrix) else as_tensor(matrix, "null_space")
    return given_precision(values.detach(), float_dtype(matrix))


def _not_definite(has_null_space: bool) -> ValueError:
    if has_null_space:
        return ValueError(
            "Q must be positive definite off its null_space, but is singular there too or has a "
            "negative eigenvalue; give every column, or use sp.RandomWalk for differences"
        )
    return ValueError(
        "Q must be positive definite or a graph Laplacian, but is singular or has a negative "
        "eigenvalue; if it is singular, pass a basis as null_space, or use sp.RandomWalk"
    )
