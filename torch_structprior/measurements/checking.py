"""Checking the measurements that users pass."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import mul
from typing import NamedTuple, TypeAlias

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._checks.arrays import (
    Array,
    Shape,
    as_scale,
    as_tensor,
    common_dtype,
    device_of,
    float_dtype,
    is_sparse,
    require_finite,
)
from .._checks.labels import (
    OUTPUTS,
    ROWS,
    Labels,
    agreeing,
    entries,
    held_labels,
    labels_of,
    matrix_labels,
)
from .._dense.linalg import on_columns
from .._dense.rounding import precision
from .._sparse.matrix import Sparse
from ..covariances import Covariance, Diagonal
from ..covariances.arguments import CovarianceLike, as_noise, is_table, weighted_rows
from ..structures import Structure
from ..structures.checks import require_entries
from .dense import DenseDesign
from .entries import Entries, EntryDesign
from .function import HasMatvec, MatvecMap, function_design, modules_of
from .likelihood import Likelihood
from .observations import Block, EvidenceTerms, Observations
from .operator import OperatorDesign
from .outer_products import OuterProductDesign, OuterProducts
from .points import Points, interpolation
from .sparse import SparseDesign
from .tensor_design import TensorDesign

DesignLike: TypeAlias = (
    Array
    | LinearOperator
    | Entries
    | Points
    | OuterProducts
    | HasMatvec
    | Callable[[Tensor], Tensor]
)


@dataclass(frozen=True)
class Padded:
    """A design, and `zeros` more rows of 0 that measured 0, with the same scalar noise.

    A row that was seen k times equals √k times that row, and k - 1 such rows. They tell only of
    the noise, so they are just counted, and the count may be fractional or negative. `eps` is the
    precision of the data that the design was computed from.
    """

    design: DesignLike
    zeros: float
    eps: float


class CheckedData(NamedTuple):
    """The data of one call, and what its results must follow of their form.

    Rows with infinite noise are left out of all but `noise` and `labels`.
    """

    data: Observations
    dtype: torch.dtype
    multi_output: bool  # whether y had an output dimension
    noise: Covariance
    rows: int
    labels: Labels = ()  # of these data, and of all that came before them
    design: TensorDesign | None = None  # as it was given, unless the data are a summary
    weighted: Tensor | None = None  # the indices of the rows that are left, unless that is all
    cells: Tensor | Shape | None = None  # the mask or the shape of the table that y came from


def measured(
    design: DesignLike,
    y: Array,
    noise: CovarianceLike,
    structure: Structure,
    space: Structure,
    mean: Tensor | None,
    like: Tensor,
    known: Labels = (),
    seen: Tensor | None = None,
) -> CheckedData:
    """Check `y = design @ vec(W) + e`, and take the prior mean `(n,)` out of y.

    The work is done on the device of `like`. Its dtype serves where the data have none.
    Labelled data must be in the order of the `known` labels. If y is the `seen` part of a table,
    the noise may be shaped like the table.
    """
    if isinstance(design, Padded):
        found = measured(design.design, y, noise, structure, space, mean, like, known)
        eps, row_eps = (max(own, design.eps) for own in (found.data.eps, found.data.row_eps))
        data = replace(found.data, eps=eps, row_eps=row_eps)
        if design.zeros and not found.noise.singular:
            logdet = design.zeros * as_scale(noise, "noise").to(like.device).log()
            data = replace(data, constant=EvidenceTerms(rows=design.zeros, logdet=logdet))
        return found._replace(data=data)
    if isinstance(noise, Likelihood):
        raise ValueError(
            f"noise is {noise}, but counts work only in a prior's condition, complete and "
            "maximize_evidence, and cannot be mixed with Gaussian measurements"
        )
    design_dtype, y_dtype = float_dtype(design), float_dtype(y)
    dtype = common_dtype(design_dtype, y_dtype) or _dtype_of_module(design) or like.dtype
    rows = as_design(design, structure, like.to(dtype))
    labels = agreeing(
        known,
        design_labels(design, structure),
        labels_of(y, "y", ROWS, OUTPUTS),
        ()
        if seen is not None and is_table(noise, seen.shape, len(rows))
        else _noise_labels(noise, len(rows)),
    )
    cells: Tensor | Shape | None = seen
    if rows.output_shape is not None:
        shape, y = tuple(as_tensor(y, "y").shape), _flattened(y, rows.output_shape)
        cells = shape if math.prod(shape) == len(rows) else None
    targets = as_targets(y, len(rows), like.device)
    covariance = as_noise(noise, len(rows), like.device, cells)
    residual = targets if targets.ndim == 2 else targets[:, None]
    weighted, finite = weighted_rows(covariance), covariance
    if weighted is not None:
        rows, residual = rows.take(weighted), residual[weighted]
        finite = Diagonal(covariance.diagonal()[weighted], len(weighted))
    if mean is not None:
        residual = residual - rows.times(mean)[:, None]
    eps = max(precision(design_dtype), precision(y_dtype), rows.eps)
    row_eps = rows.precision(design_dtype, space)
    block = Block(rows.in_space(space), residual, finite)
    data = Observations(residual.shape[1], (block,), eps=eps, row_eps=row_eps)
    return CheckedData(
        data, dtype, targets.ndim == 2, covariance, len(rows), labels, rows, weighted, cells
    )


def design_labels(design: DesignLike, structure: Structure) -> Labels:
    flat = entries(structure.shape)
    roles = [(mode,) for mode in flat] if len(getattr(design, "shape", ())) > 2 else [flat]
    return held_labels(design) + labels_of(design, "design", ROWS, *roles)


def _noise_labels(noise: CovarianceLike, count: int) -> Labels:
    if getattr(noise, "shape", (count, count)) == (count, count):
        return matrix_labels(noise, "noise", ROWS)
    return labels_of(noise, "noise", ROWS, OUTPUTS)  # variances, shaped like y


def design_device(design: DesignLike, *others: Array) -> torch.device | None:
    """The device of the design and the other data, if any of them has one."""
    return device_of(design, *_tensors_of(design), *others)


def _tensors_of(design: DesignLike) -> list[Tensor]:
    return [t for module in modules_of(design) for t in (*module.parameters(), *module.buffers())]


def _dtype_of_module(design: DesignLike) -> torch.dtype | None:
    return float_dtype(*_tensors_of(design))


def _flattened(y: Array, output_shape: Shape) -> Tensor:
    """y as `(N,)` or `(N, C)`, where it may be shaped like an operator's output."""
    values, count = as_tensor(y, "y"), math.prod(output_shape)
    try:
        require_finite(values, "y")  # before flattening, so that the index is the user's
    except ValueError as error:
        raise ValueError(
            f"{error}. Leave missing ones out, with the design `lambda w: f(w)[seen]` and `y[seen]`"
        ) from None
    if values.ndim == 2 and len(values) == count and values.shape != output_shape:
        return values
    if values.numel() == count:
        sizes, wanted = ([size for size in s if size != 1] for s in (values.shape, output_shape))
        if len(sizes) > 1 and len(wanted) > 1 and sizes != wanted:
            raise ValueError(f"y has shape {tuple(values.shape)}, but design gives {output_shape}")
        return values.flatten()
    if values.shape[:-1] == output_shape:
        return values.reshape(count, -1)
    raise ValueError(
        f"y has shape {tuple(values.shape)}, but design gives {output_shape}; pass that shape, or "
        f"({count},), or either with a last dimension for several outputs"
    )


def as_design(design: DesignLike, structure: Structure, like: Tensor) -> TensorDesign:
    """Check `design` against the structure, and put it on the device of `like`.

    A function is called in the dtype of `like`, if it takes that.
    """
    device = like.device
    if isinstance(design, Entries):
        return EntryDesign.checked(design, structure, device)
    if isinstance(design, Points):
        return interpolation(design, structure, device)
    if isinstance(design, OuterProducts):
        return OuterProductDesign.checked(design, structure, device)
    if is_sparse(design):
        sparse = Sparse.from_user(design, "design", device)
        _require_columns(sparse.shape, structure)
        return SparseDesign(sparse)
    if hasattr(design, "matvec"):
        if not isinstance(design, HasMatvec):
            raise TypeError("design has a matvec, but needs shape and rmatvec too")
        _require_columns(tuple(design.shape), structure)
        _require_layout(tuple(map(int, getattr(design, "dims", ()))), structure)
        return MatvecMap(design).checked_design(device)
    if callable(design):
        require_entries(structure)
        like = like.to(torch.promote_types(like.dtype, torch.float32))
        return function_design(design, structure.shape, like)
    if isinstance(design, LinearOperator):
        _require_columns(design.shape, structure)
        operator = (design if design.device == device else design.to(device)).double()
        products = (functools.partial(on_columns, torch.matmul, a) for a in (operator, operator.mT))
        return OperatorDesign(next(products), next(products), operator.shape, device)
    matrix = as_tensor(design, "design").to(device)
    require_finite(matrix, "design")
    if matrix.shape[1:] == structure.shape or matrix.shape == (0,):
        require_entries(structure)
        matrix = matrix.reshape(len(matrix), structure.size)
    _require_columns(matrix.shape, structure)
    return DenseDesign(matrix)


def _require_columns(shape: tuple[int, ...], structure: Structure) -> None:
    if len(shape) != 2 or (shape == structure.shape and shape[1] != structure.size):
        forms = dict.fromkeys([", ".join(map(str, structure.shape)), str(structure.size)])
        needs = " or ".join(f"(N, {form})" for form in forms)
        raise ValueError(f"design has shape {tuple(shape)}, but {structure} needs {needs}")
    if shape[1] != structure.size:
        raise ValueError(
            f"design has {shape[1]} columns, but {structure} has {structure.size} entries"
        )


def _require_layout(dims: Shape, structure: Structure) -> None:
    """PyLops' `dims` must be W's shape, or that with neighbouring modes merged or split."""
    own, needed = (set(itertools.accumulate(s, mul, initial=1)) for s in (dims, structure.shape))
    if not (own <= needed or needed <= own):
        raise ValueError(
            f"design acts on arrays with dims {dims}, but {structure} has shape "
            f"{structure.shape}; build the operator with dims={structure.shape}"
        )


def as_targets(y: Array, count: int, device: torch.device) -> Tensor:
    """y as float64, `(N,)` or `(N, C)`."""
    targets = as_tensor(y, "y")
    if targets.ndim not in (1, 2) or 0 in targets.shape[1:]:
        raise ValueError(f"y must have shape (N,) or (N, C), but has {tuple(targets.shape)}")
    if len(targets) != count:
        raise ValueError(f"y has {len(targets)} rows, but design has {count}")
    require_finite(targets, "y")
    return targets.to(device, torch.float64, copy=True)
