"""The labels of tables, and the check that two inputs have them in one order.

Values always go by position. Labels serve only to refuse inputs that would be paired wrongly.
They come from pandas, polars, pyarrow or xarray, none of which is imported.
"""

import datetime
import itertools
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, Shape, column_names, is_pandas, is_xarray

# What an axis runs over: some modes of W, flattened, or one of the things named below.
Role = tuple[int, ...] | str
ROWS, OUTPUTS, INPUTS = "rows", "outputs", "inputs"


class Axis(NamedTuple):
    role: Role
    source: str  # as an error names it: "the index of y"
    values: Any  # a pandas Index or a list; None marks modes that the structure swaps
    dimension: Hashable = None  # its name in xarray


Labels = tuple[Axis, ...]


def entries(shape: Shape) -> tuple[int, ...]:
    """The role of an axis that runs over vec(W)."""
    return tuple(range(len(shape)))


def swapped(modes: Sequence[int]) -> Labels:
    """For a structure that swaps these modes, whose labels must then be in one order."""
    return (Axis(tuple(modes), "the structure", None),)


def is_labelled(value: Array) -> bool:
    return is_pandas(value) or is_xarray(value) or column_names(value) is not None


def labels_of(value: Array, name: str, *roles: Role | None) -> Labels:
    """The labelled axes of `value`, which have these roles in turn. None leaves one out."""
    if _is_list_of_rows(value):
        return agreeing(*(labels_of(row, f"a row of {name}", *roles[1:]) for row in value))
    return tuple(
        Axis(role, f"the {kind} of {name}", values, dimension)
        for role, (kind, values, dimension) in zip(roles, _axes(value), strict=False)
        if role is not None and (len(values) or dimension is not None)
    )


def _axes(value: Array) -> list[tuple[str, Any, Hashable]]:
    """For each axis: what its library calls it, its labels, and its name in xarray."""
    if is_xarray(value):
        return [
            # xarray numbers unnamed dimensions by their position, which says nothing of W.
            (f"dimension {d!r}", value.indexes.get(d, []), None if _is_unnamed(d) else d)
            for d in value.dims
        ]
    axes = value.axes if is_pandas(value) else [[], column_names(value) or []]
    return [(kind, values, None) for kind, values in zip(("index", "columns"), axes, strict=False)]


def _is_unnamed(dimension: Hashable) -> bool:
    return re.fullmatch(r"dim_\d+", str(dimension)) is not None


def _is_list_of_rows(value: Array) -> bool:
    is_list = isinstance(value, (list, tuple)) and len(value) > 0
    return is_list and all(is_labelled(row) and len(row.shape) == 1 for row in value)


def table_labels(value: Array, name: str, shape: Shape, modes: Sequence[int] = ()) -> Labels:
    """Of a value that is vec(W), or that broadcasts to W or to just these `modes` of it."""
    if not is_labelled(value) or not value.shape:
        return ()
    if not modes and value.shape == (np.prod(shape),):
        return tuple(axis for axis in labels_of(value, name, entries(shape)) if len(axis.values))
    order = len(value.shape)
    last = [*[None] * order, *(modes or range(len(shape)))][-order:]
    roles = (
        (mode,) if mode is not None and size == shape[mode] else None
        for mode, size in zip(last, value.shape, strict=True)
    )
    return labels_of(value, name, *roles)


def matrix_labels(value: Array, name: str, role: Role) -> Labels:
    """Of a covariance in any form, whose rows and columns both have this role."""
    held = tuple(axis._replace(role=role) for axis in held_labels(value))
    return held + labels_of(value, name, role, role)


def held_labels(holder: object) -> Labels:
    """Those that a structure, a design or the like was built from."""
    return () if is_labelled(holder) else getattr(holder, "axis_labels", ())


def without(labels: Labels, role: Role) -> Labels:
    return tuple(axis for axis in labels if axis.role != role)


def agreeing(*groups: Labels) -> Labels:
    """All these labels, each once. Any that come again in another order are refused."""
    axes = [axis for group in groups for axis in group]
    swaps = tuple(dict.fromkeys(axis for axis in axes if axis.values is None))
    known: list[Axis] = []
    for axis in _with_levels(axis for axis in axes if axis.values is not None):
        rivals = [other for other in known if other.role == axis.role]
        if any(_identical(axis, other) for other in rivals):
            continue
        for other in rivals:
            _require_one_order(axis, other)
        known.append(axis)
    _require_untransposed(known)
    for swap in swaps:
        alike = [axis for axis in known if axis.role in [(mode,) for mode in swap.role]]
        for old, new in itertools.combinations(alike, 2):
            _require_one_order(new, old)
    return (*known, *swaps)


def _with_levels(axes: Iterable[Axis]) -> Iterable[Axis]:
    """A stacked table labels each mode too, by one level of its index."""
    for axis in axes:
        yield axis
        if (
            isinstance(axis.role, tuple)
            and getattr(axis.values, "nlevels", 0) == len(axis.role) > 1
        ):
            for level, mode in enumerate(axis.role):
                yield Axis((mode,), f"level {level} of {axis.source}", axis.values.unique(level))


def _identical(new: Axis, old: Axis) -> bool:
    one, other = new.values, old.values
    if new.dimension != old.dimension:
        return False
    if hasattr(one, "equals") and hasattr(other, "equals"):
        return one is other or one.equals(other)
    return len(one) == len(other) and list(one) == list(other)


def _are_names(*labels: Any) -> bool:
    return all(len(values) and isinstance(values[0], str) for values in labels)


def _is_given(values: Any) -> bool:
    """Whether there are labels, other than the positions that pandas counts by default."""
    return len(values) > 0 and not np.array_equal(values, np.arange(len(values)))


def _as_native(values: Any) -> Any:
    """Times in any zone, and nullable numbers with none missing, in NumPy's own dtypes."""
    if getattr(values, "tz", None) is not None:
        return values.tz_convert(None)
    dtype = getattr(getattr(values, "dtype", None), "numpy_dtype", np.dtype(object))
    return values.to_numpy(dtype) if dtype.kind in "iuf" and not values.hasnans else values


def _as_text(label: Any) -> str:
    """One text for equal labels of different types: 1 and 1.0, or a date and its midnight."""
    if isinstance(label, tuple):
        return str(tuple(map(_as_text, label)))
    if isinstance(label, (float, np.floating)) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime.datetime):
        if label.tzinfo is not None:
            label = label.astimezone(datetime.timezone.utc).replace(tzinfo=None)
        return str(label).removesuffix(" 00:00:00")
    return "nan" if str(label) in ("None", "<NA>") and not isinstance(label, str) else str(label)


def _sortable(*labels: Any) -> list[np.ndarray]:
    """Numbers and dates as they are, and anything else as text."""
    labels = tuple(map(_as_native, labels))
    kinds = {
        values.dtype.kind if isinstance(getattr(values, "dtype", None), np.dtype) else "O"
        for values in labels
    }
    if kinds <= set("iuf") or kinds == {"M"}:
        return [np.asarray(values) for values in labels]
    return [np.array(list(map(_as_text, values)), str) for values in labels]


def _first_misplaced(new: Any, old: Any) -> tuple[int, int] | None:
    """Where each one holds its label at the first disagreement, if there is one."""
    if len(new) != len(old) and not _are_names(new, old):
        return None
    a, b = _sortable(new, old)
    if a.dtype.kind == b.dtype.kind == "i" and a.sum() != b.sum():  # no need to sort
        return None
    if len(a) == len(b) and np.array_equal(np.sort(a), np.sort(b), equal_nan=a.dtype.kind != "U"):
        in_new = in_old = np.arange(len(a))
    elif _are_names(new, old):
        # Compare shared strings. Numbers and dates may be shared by chance, as after a lag.
        _, in_new, in_old = map(np.sort, np.intersect1d(a, b, return_indices=True))
    else:
        return None
    a, b = a[in_new], b[in_old]
    (different,) = np.nonzero((a != b) & ((a == a) | (b == b)))  # NaN differs from itself
    return (in_new[different[0]], in_old[different[0]]) if len(different) else None


def _require_one_order(new: Axis, old: Axis) -> None:
    places = _first_misplaced(new.values, old.values)
    if places is not None:
        raise ValueError(
            f"{new.source} and {old.source} hold the same labels in another order: "
            f"'{new.values[places[0]]}' comes where '{old.values[places[1]]}' should. Give them "
            "one order, as with series.loc[rows] or frame[columns], or pass np.asarray(...) to "
            "pair the values by position"
        )


def _require_untransposed(known: list[Axis]) -> None:
    """Refuse a table whose axis disagrees with another's for its mode, but matches a second mode.

    Axes are compared by their sets of string labels, and in xarray by their dimensions' names.
    """
    modes = [axis for axis in known if isinstance(axis.role, tuple)]
    of_y = [axis for axis in known if axis.role in (ROWS, OUTPUTS)]
    if any(_are_names(axis.values) for axis in modes):
        named = [(axis, set(axis.values)) for axis in modes if _are_names(axis.values)]
        numbered = [
            axis for axis in modes if not _are_names(axis.values) and _is_given(axis.values)
        ]
        # Numbers may be shared by chance, so they match nothing, but they do differ from names.
        _require_one_role(named + [(axis, object()) for axis in numbered])
    for axes in ([axis for axis in modes if len(axis.role) == 1], of_y):
        _require_one_role([(axis, axis.dimension) for axis in axes if axis.dimension is not None])


def _require_one_role(named: Sequence[tuple[Axis, object]]) -> None:
    for triple in itertools.permutations(named, 3):
        (stray, name), (partner, partners_name), (twin, twins_name) = triple
        if stray.role == partner.role != twin.role and twins_name == name != partners_name:
            raise ValueError(
                f"{stray.source} would be paired with {partner.source}, but the same labels are "
                f"in {twin.source}, so the axes are in another order. Transpose one table, check "
                "the dims of any totals, or pass np.asarray(...) to pair the values by position"
            )
