"""Turning what users pass into tensors, and refusing what cannot be one."""

import functools
import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._plumbing.compat import anywhere, extremes, has_values, is_batched, readable, require_float64

Array = Any  # a tensor, a NumPy array, a data frame or its like, or nested lists
Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]

_WHOLE_IN_FLOAT32 = 2**24  # float32 holds every whole number up to here, and skips some beyond
_WIDE_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)


class Placed(Protocol):
    """A tensor, or a module that has a dtype and a device."""

    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def device(self) -> torch.device: ...


def is_pandas(value: object) -> bool:
    """Whether this is a pandas frame or series."""
    return hasattr(type(value), "iloc")


def is_xarray(value: object) -> bool:
    return hasattr(type(value), "coords") and hasattr(type(value), "dims")


def column_names(value: Any) -> list[str] | None:
    """Those of a polars frame or a pyarrow table, and None for anything else."""
    if hasattr(type(value), "get_columns"):
        return value.columns
    return value.column_names if hasattr(type(value), "column_names") else None


def is_arrow(value: object) -> bool:
    """Whether this is a table or a column of polars or pyarrow."""
    return any(hasattr(type(value), name) for name in ("null_count", "column_names"))


def _arrow_columns(value: Array) -> list[np.ndarray]:
    """Each column by itself, since polars turns dates into numbers when it joins them to others."""
    if hasattr(type(value), "get_columns"):
        return [np.asarray(column) for column in value.get_columns()]
    columns = [value] if column_names(value) is None else value.columns
    # pyarrow fills the nulls of a dictionary-encoded column with one of its values.
    encoded = (hasattr(getattr(column, "type", None), "index_type") for column in columns)
    return [
        np.asarray(column.cast(column.type.value_type) if is_encoded else column)
        for column, is_encoded in zip(columns, encoded, strict=True)
    ]


def _from_arrow(value: Array) -> np.ndarray:
    names, columns = column_names(value), _arrow_columns(value)
    if names is None:
        return columns[0]
    for name, column in zip(names, columns, strict=True):
        if column.dtype.kind in "mM":
            raise TypeError(f"its column {name!r} holds {column.dtype}; drop or convert it")
    return np.vstack([column.T for column in columns]).T if columns else np.empty(value.shape)


def _from_pandas(frame: Array) -> np.ndarray:
    """Nullable or mixed columns would give an array of objects."""
    dtype = _frame_dtype(frame)
    if dtype.kind == "O":
        array = np.asarray(frame)
        return np.where(frame.isna(), np.nan, array) if array.dtype == object else array
    if _column_dtypes(frame) == {dtype}:
        return np.asarray(frame)
    if dtype.kind in "biu" and not np.asarray(frame.isna()).any():
        return frame.to_numpy(dtype)
    return frame.astype(dtype if dtype.kind == "f" else np.float64).to_numpy()


def as_numpy(value: Array, name: str) -> np.ndarray:
    """`value` as a real array in native byte order. Masked and missing entries become NaN."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    elif isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        read = _from_pandas if is_pandas(value) else _from_arrow if is_arrow(value) else np.asarray
        array = read(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but only real values are supported")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but holds {array.dtype}")
    if array.dtype.kind == "u" and array.itemsize > 1:  # torch has few kernels for these
        overflows = array.itemsize == 8 and array.max(initial=0) > np.iinfo(np.int64).max
        return array.astype(np.float64 if overflows else np.int64)
    if array.itemsize > 8:
        return array.astype(np.float64)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_tensor(value: Array, name: str) -> Tensor:
    """`value` as a dense real tensor, sharing its memory where torch can."""
    if isinstance(value, (list, tuple)) and value and all(torch.is_tensor(v) for v in value):
        value = torch.stack(list(value))
    if scipy.sparse.issparse(value):
        value = widened(value, name).toarray()
    if isinstance(value, LinearOperator):
        value = value.to_dense()
    if not isinstance(value, Tensor):
        array = as_numpy(value, name)
        shareable = array.flags.writeable and all(
            step >= 0 and step % array.itemsize == 0 for step in array.strides
        )
        return torch.from_numpy(array if shareable else array.copy())
    require_float64(value.device, name)
    if value.is_complex():
        raise TypeError(f"{name} is complex, but only real values are supported")
    return value if value.layout == torch.strided else widened(value, name).to_dense()


def plain_shape(tensor: Tensor) -> Shape:
    """The shape, for checks only. Under `torch.jit.trace` sizes are tensors, and comparing them
    warns of a branch; but a check puts nothing in the trace."""
    if not torch.jit.is_tracing():
        return tuple(tensor.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        return tuple(map(int, tensor.shape))


def float_dtype(*values: Array) -> torch.dtype | None:
    """The common floating dtype of the values that have one.

    Lists and integers have none, unless float32 would round their whole numbers.
    """
    return common_dtype(*map(_own_dtype, values))


def common_dtype(*dtypes: torch.dtype | None) -> torch.dtype | None:
    found = [dtype for dtype in dtypes if dtype is not None]
    return functools.reduce(torch.promote_types, found) if found else None


def _own_dtype(value: Array) -> torch.dtype | None:
    is_frame = is_pandas(value) or is_arrow(value)
    dtype = _frame_dtype(value) if is_frame else getattr(value, "dtype", None)
    if isinstance(dtype, torch.dtype):
        if dtype.is_floating_point:
            return dtype
        is_wide = dtype in _WIDE_INTEGERS and isinstance(value, Tensor)
        if not (is_wide and value.layout == torch.strided and readable(value) and value.numel()):
            return None
        value = value if dtype.is_signed else value.double()  # torch has no maximum of those
        return torch.float64 if max(map(abs, extremes(value))) > _WHOLE_IN_FLOAT32 else None
    if isinstance(dtype, np.dtype) and dtype.kind in "fO":
        return torch.float64 if dtype.itemsize > 4 else torch.float32
    is_wide = isinstance(dtype, np.dtype) and dtype.kind in "iu" and dtype.itemsize > 2
    if is_wide or isinstance(value, (list, tuple, range, int)):
        return torch.float64 if _largest(value) > _WHOLE_IN_FLOAT32 else None
    return None


def _column_dtypes(frame: Array) -> set[Any]:
    return set(frame.dtypes) if frame.ndim == 2 else {frame.dtype}


def _frame_dtype(frame: Array) -> np.dtype:
    """The NumPy dtype that holds every column of a frame or series, nullable ones included."""
    if is_pandas(frame):
        columns = _column_dtypes(frame)
    else:  # of no rows, since a null would turn integers into floats
        columns = {column.dtype for column in _arrow_columns(frame[:0])}
    plain = [getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in columns]
    if plain and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in plain):
        return np.result_type(*plain)
    return np.dtype(object)


def _largest(value: Array) -> float:
    """The largest finite magnitude; 0 if these are not plain numbers."""
    try:
        array = as_numpy(value.tocoo().data if scipy.sparse.issparse(value) else value, "value")
    except (TypeError, RuntimeError):  # reported where the value is converted, under its name
        return 0.0
    array = array[np.isfinite(array)] if array.dtype.kind == "f" else array
    return max(float(array.max(initial=0)), -float(array.min(initial=0)))


def device_of(*values: Array) -> torch.device | None:
    """The device of the values that have one; an accelerator wins over the host."""
    devices = [v.device for v in values if isinstance(getattr(v, "device", None), torch.device)]
    for device in devices:
        require_float64(device, "the data")
    return next((d for d in devices if d.type != "cpu"), devices[0] if devices else None)


def as_float(value: Array, name: str, like: Placed) -> Tensor:
    """`value` as a floating tensor. `like` gives the dtype and device that it lacks."""
    device = value.device if isinstance(value, Tensor) else like.device
    return as_tensor(value, name).to(device, float_dtype(value) or like.dtype)


def is_sparse(value: Array) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return scipy.sparse.issparse(value)


def widened(matrix: Array, name: str) -> Array:
    """A sparse array with narrow integers as int64, so that repeated entries cannot overflow.

    Booleans stay boolean, so an entry that is True twice is 1, as in `toarray`.
    """
    if isinstance(matrix, Tensor):
        is_narrow = matrix.dtype in (torch.uint8, torch.int8, torch.int16, torch.int32)
        return matrix.long() if is_narrow else matrix
    if matrix.dtype.kind not in "iu":
        return matrix
    coo = matrix.tocoo()  # `astype` adds up the repeats first in some versions of SciPy
    values = as_numpy(coo.data, name)
    values = values.astype(np.promote_types(values.dtype, np.int64))
    return scipy.sparse.coo_array((values, coo.coords), coo.shape)


def as_csr(matrix: Array, name: str) -> scipy.sparse.csr_array:
    """A checked copy of a SciPy matrix, with its repeated entries added up."""
    matrix = widened(matrix, name)
    csr = scipy.sparse.csr_array(matrix, copy=matrix.format == "csr")
    csr.sum_duplicates()
    require_finite(as_tensor(csr.data, name), name)
    return csr


def as_coo(matrix: Array, name: str) -> Tensor:
    """A SciPy or torch sparse matrix as a coalesced float64 COO tensor."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix when sparse, but has shape {matrix.shape}")
    if isinstance(matrix, Tensor):
        coo = widened(matrix, name).to_sparse_coo().coalesce()
        indices, values = coo.indices(), as_tensor(coo.values(), name)
    else:
        coo = as_csr(matrix, name).tocoo()
        indices = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
        values = as_tensor(coo.data, name)
    require_finite(values, name)
    return sparse_matrix(indices, values.double(), matrix.shape, ordered=True)


def sparse_matrix(indices: Tensor, values: Tensor, shape: Shape, ordered: bool = False) -> Tensor:
    """Coalesced. Entries that are `ordered` by rows, with no repeats, need no sorting."""
    return torch.sparse_coo_tensor(
        indices, values, shape, device=values.device, check_invariants=False, is_coalesced=ordered
    ).coalesce()


def require_finite(tensor: Tensor, name: str) -> None:
    # A sum is one pass with no temporary; only overflow can make it cry wolf.
    if not anywhere(~tensor.detach().sum().isfinite()):
        return
    bad = ~tensor.isfinite()
    if is_batched(bad) and anywhere(bad):
        raise ValueError(f"{name} holds NaN or inf; every value must be finite")
    if anywhere(bad):
        where = tuple(bad.nonzero()[0].tolist())
        found = "NaN" if tensor[where].isnan() else "inf"
        place = f" at index {where}" if where else ""
        raise ValueError(f"{name} holds {found}{place}; every value must be finite")


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but is {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}")
    return count


def as_shape(value: ShapeLike, name: str = "shape") -> Shape:
    sizes = list(value) if np.iterable(value) else [value]
    if not sizes:
        raise ValueError(f"{name} must have at least one mode, but is empty")
    return tuple(as_count(size, f"each size in {name} {tuple(sizes)}") for size in sizes)


def as_scale(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> Tensor:
    """A variance as a float64 scalar of its own, which stays in the autograd graph."""
    scale = as_tensor(value, name)
    if scale.numel() != 1:
        raise ValueError(f"{name} must be one number, but has shape {tuple(scale.shape)}")
    numbers: tuple[float, ...] = extremes(scale) if has_values(scale) else ()
    for number in (value,) if isinstance(value, (int, float)) else numbers:
        if not (number > 0 or (zero and number == 0)) or (number == math.inf and not infinite):
            least = "non-negative" if zero else "positive"
            raise ValueError(
                f"{name} must be {least}{'' if infinite else ' and finite'}, but is {number}"
            )
    return scale.double().reshape(()).clone()


def as_permutation(value: Array, name: str, size: int | None = None) -> np.ndarray:
    """Index vectors `(..., size)` that each hold 0, ..., size - 1 once."""
    array = as_numpy(value, name)
    if array.dtype.kind not in "iu" or array.ndim == 0:
        raise TypeError(f"{name} must be a vector of integer indices, but holds {array.dtype}")
    size = array.shape[-1] if size is None else size
    if array.shape[-1] != size:
        raise ValueError(f"{name} has {array.shape[-1]} indices, but must permute {size} entries")
    if not (np.sort(array, axis=-1) == np.arange(size)).all():
        raise ValueError(f"{name} is not a permutation: it must hold each of 0..{size - 1} once")
    return array.astype(np.int64)
