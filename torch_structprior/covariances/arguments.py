"""From the arrays and operators that users pass to covariances."""

import functools
import math
from typing import TypeAlias

import torch
from linear_operator import LinearOperator, operators
from torch import Tensor

from .._checks.arrays import (
    Array,
    Shape,
    as_scale,
    as_tensor,
    float_dtype,
    is_arrow,
    is_sparse,
    require_finite,
)
from .._dense.linalg import is_diagonal, require_symmetric
from .._dense.rounding import precision
from .._plumbing.compat import anywhere, is_differentiated, readable
from .._plumbing.limits import require_memory
from .._sparse.matrix import Sparse
from ..structures.checks import fits_entries, for_each_entry
from .base import Covariance
from .diagonal import Diagonal, as_independent
from .low_rank import stays_low_rank
from .processes import Process
from .sources import CovarianceSource, GivenCovariance, Stored

CovarianceLike: TypeAlias = Array | LinearOperator | CovarianceSource | Covariance


def is_table(noise: CovarianceLike, shape: Shape, count: int) -> bool:
    """Whether the noise holds a variance for each cell of data of this shape.

    Of the cells, `count` are measured, and a `count` × `count` array is their covariance instead.
    """
    return getattr(noise, "shape", None) == shape != (count, count)


def as_noise(
    noise: CovarianceLike, count: int, device: torch.device, cells: Tensor | Shape | None = None
) -> Covariance:
    """The covariance of `count` measurements: all `cells` of that shape, or those of that mask.

    Variances that were given as numbers may be infinite.
    """
    if noise is None:
        raise TypeError("noise must be a variance here; sp.maximize_evidence learns it")
    if isinstance(noise, type):
        raise TypeError(
            f"noise is the class {noise.__name__}; call it, as in sp.{noise.__name__}()"
        )
    if isinstance(noise, (list, tuple)) or is_arrow(noise):  # which may lack a shape
        noise = as_tensor(noise, "noise")
    if isinstance(noise, Process):
        covariance = noise.covariance(noise._noise_shape(count, cells), device)
        scale = noise.given_noise_scale
        return covariance if scale is None else covariance.scaled(scale.to(device, copy=True))
    table_shape = tuple(cells.shape) if isinstance(cells, Tensor) else cells
    if table_shape is not None and is_table(noise, table_shape, count):
        table = as_tensor(noise, "noise")
        noise = table.to(cells.device)[cells] if isinstance(cells, Tensor) else table.flatten()
    if not _is_matrix(noise):
        shape = tuple(getattr(noise, "shape", ()))
        if math.prod(shape) == 1 and shape != (count, count):
            return Diagonal(as_scale(noise, "noise", zero=True, infinite=True).to(device), count)
        if shape == (count,):
            variances = as_tensor(noise, "noise").to(device)
            infinite = variances == math.inf
            finite = _checked_variances(variances.masked_fill(infinite, 0), "noise", device)
            return Diagonal(finite.masked_fill(infinite, math.inf), count)
    needs = f"{count} measurements need a number, ({count},) or ({count}, {count})"
    source = as_source(noise, count, "noise", needs, device)
    covariance = checked_covariance(source, (count,), "noise", needs, device)
    if covariance.flat is not None and not covariance.flat.moves:
        raise ValueError(
            f"noise is {source}, which is flat in some directions, but must be a covariance; give "
            "it a positive definite precision"
        )
    return as_independent(covariance) or covariance


def weighted_rows(noise: Covariance) -> Tensor | None:
    """The indices of the measurements whose noise is finite, or None if that is all of them."""
    variances = noise.as_diagonal()
    if variances is None or not anywhere(variances == math.inf):
        return None
    if not readable(variances):
        raise ValueError(
            "noise holds inf, which vmap and tracing cannot take; leave those rows out"
        )
    return (noise.diagonal() < math.inf).nonzero()[:, 0]


def holds_variances(given: object, shape: Shape) -> bool:
    """Whether a `base_covariance` is shaped as the entries' variances, and not as their matrix."""
    own = getattr(given, "shape", None)
    return own is not None and fits_entries(tuple(own), shape) and own != (math.prod(shape),) * 2


def as_base_covariance(
    given: CovarianceLike, shape: Shape, device: torch.device
) -> CovarianceSource:
    size, name = math.prod(shape), "base_covariance"
    if isinstance(given, type):
        raise TypeError(f"{name} is the class {given.__name__}; call it, as in sp.Smooth()")
    needs = (
        f"a tensor of shape {shape} needs variances that broadcast to that shape, or a "
        f"{size}×{size} matrix"
    )
    if not _is_matrix(given) or tuple(getattr(given, "shape", ())) == shape != (size, size):
        given = as_tensor(given, name) if not hasattr(given, "shape") else given
        if holds_variances(given, shape):
            variances = for_each_entry(_checked_variances(given, name, device), shape)
            return Stored("diagonal", size, variances.contiguous())
    source = as_source(given, size, name, needs, device)
    with torch.no_grad():
        checked_covariance(source, shape, name, needs, device)
    return source


def as_source(
    given: CovarianceLike, size: int, name: str, needs: str, device: torch.device
) -> CovarianceSource:
    """A covariance matrix in any form. `needs` ends the error for one of another size."""
    if isinstance(given, CovarianceSource):
        return given
    if isinstance(given, Covariance):
        return GivenCovariance(given)
    given = given if hasattr(given, "shape") else as_tensor(given, name)
    if tuple(given.shape) != (size, size):
        raise ValueError(f"{name} has shape {tuple(given.shape)}, but {needs}")
    return _stored(given, name, device)


def checked_covariance(
    source: CovarianceSource, shape: Shape, name: str, needs: str, device: torch.device
) -> Covariance:
    covariance = source.covariance(shape, device)
    if covariance.size != math.prod(shape):
        raise ValueError(f"{name} has shape {(covariance.size,) * 2}, but {needs}")
    return covariance


def _is_matrix(given: CovarianceLike) -> bool:
    return isinstance(given, (LinearOperator, CovarianceSource, Covariance)) or is_sparse(given)


def _checked(values: Array, name: str, device: torch.device) -> Tensor:
    tensor = as_tensor(values, name).to(device, torch.float64, copy=True)
    require_finite(tensor, name)
    return tensor


def _checked_variances(values: Array, name: str, device: torch.device) -> Tensor:
    variances = _checked(values, name, device)
    if anywhere(variances < 0):
        raise ValueError(f"{name} must be non-negative, but holds {variances.min():g}")
    return variances


def _stored(matrix: Array, name: str, device: torch.device) -> Stored:
    """The most structured form that holds this square matrix or operator."""
    size, eps = matrix.shape[0], precision(float_dtype(matrix))
    if isinstance(matrix, LinearOperator):
        found = _structured(matrix.evaluate_kernel(), name, device)
        if found is not None:
            return found
    elif is_sparse(matrix) and (sparse := Sparse.from_user(matrix, name, device)).is_diagonal():
        return Stored("diagonal", size, _checked_variances(sparse.diagonal(), name, device))
    require_memory(
        4 * size**2,
        f"{name} as a dense {size}×{size} matrix",
        "give it as sp.Precision, or as a diagonal, diagonal plus low-rank, Kronecker or Toeplitz "
        "LinearOperator",
    )
    dense = _checked(matrix, name, device)
    if name != "latent_covariance" and is_diagonal(dense) and not is_differentiated(dense):
        return Stored("diagonal", size, dense.diagonal().clone())
    require_symmetric(dense, name, eps)
    return Stored("dense", size, (dense + dense.mT) / 2, name=name, eps=eps)


def _structured(operator: LinearOperator, name: str, device: torch.device) -> Stored | None:
    size, eps = operator.size(-1), precision(operator.dtype)
    if isinstance(operator, operators.DiagLinearOperator):
        return Stored("diagonal", size, _checked_variances(operator.diagonal(), name, device))
    if isinstance(operator, operators.ToeplitzLinearOperator):
        return Stored("toeplitz", size, _checked(operator.column, name, device), name=name, eps=eps)
    if isinstance(operator, operators.KroneckerProductLinearOperator):
        if not all(factor.is_square for factor in operator.linear_ops):
            return None
        parts = [_stored(factor, name, device) for factor in operator.linear_ops]
        return Stored("kronecker", size, parts[0].values.new_empty(0), parts)
    if isinstance(operator, operators.ConstantMulLinearOperator):
        factor = _checked(operator.expanded_constant, name, device).reshape(())
        inner = _structured(operator.base_linear_op, name, device)
        return (
            None
            if inner is None or anywhere(factor <= 0)
            else Stored("scaled", size, factor, [inner])
        )
    if isinstance(operator, operators.SumLinearOperator):
        return _structured_sum(_terms(operator), name, device)
    return None


def _terms(operator: LinearOperator) -> list[LinearOperator]:
    if isinstance(operator, operators.SumLinearOperator):
        return [term for part in operator.linear_ops for term in _terms(part)]
    return [operator]


def _structured_sum(terms: list[LinearOperator], name: str, device: torch.device) -> Stored | None:
    """A diagonal plus low-rank terms, or a constant diagonal plus a Toeplitz matrix."""
    diagonals = [t.diagonal() for t in terms if isinstance(t, operators.DiagLinearOperator)]
    others = [t for t in terms if not isinstance(t, operators.DiagLinearOperator)]
    if not diagonals:
        return None
    variances = _checked(functools.reduce(torch.add, (d.double() for d in diagonals)), name, device)
    size, roots = len(variances), [_root_of(term) for term in others]
    if all(root is not None for root in roots) and not anywhere(variances < 0):
        diagonal = Stored("diagonal", size, variances)
        if not others:
            return diagonal
        factors = torch.cat([_checked(root, name, device) for root in roots], 1)
        if not stays_low_rank(variances, factors):
            return None
        return Stored("low_rank", size, factors, [diagonal])
    stationary = len(others) == 1 and isinstance(others[0], operators.ToeplitzLinearOperator)
    if stationary and not anywhere(variances != variances[0]):
        column = _checked(others[0].column, name, device)
        column = torch.cat([column[:1] + variances.mean(), column[1:]])
        return Stored("toeplitz", size, column, name=name, eps=precision(others[0].dtype))
    return None


def _root_of(term: LinearOperator) -> LinearOperator | Tensor | None:
    """U, if the term is `U Uᵀ` by construction."""
    if isinstance(term, operators.CholLinearOperator):  # which may hold Uᵀ
        return None
    if isinstance(term, operators.RootLinearOperator):
        return term.root
    if isinstance(term, operators.MatmulLinearOperator) and term.left_linear_op.size(-1) < len(
        term
    ):
        left, right = term.left_linear_op.to_dense(), term.right_linear_op.to_dense()
        fixed = not (is_differentiated(left) or is_differentiated(right))
        return left if fixed and torch.equal(left, right.mT) else None
    return None
