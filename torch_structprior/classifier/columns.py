"""Checking that a table has its rows in the labels' order, and the same columns each time."""

from .._checks.arrays import Array
from .._checks.labels import INPUTS, ROWS, Axis, Labels, agreeing, labels_of

Columns = tuple[str | int, ...]  # as JSON can hold them; empty if the inputs had none


def column_axes(columns: Columns, source: str = "the training data") -> Labels:
    return (Axis(INPUTS, f"the columns of {source}", list(columns)),) if columns else ()


def columns_of(x: Array) -> Columns:
    names = (name for axis in labels_of(x, "x", None, INPUTS)[:1] for name in list(axis.values))
    return tuple(name if isinstance(name, int) else str(name) for name in names)


def require_columns(x: Array, trained: Columns) -> None:
    if trained and (found := columns_of(x)):
        agreeing(column_axes(trained), column_axes(found, "x"))


class TableCheck:
    """Checks each batch of a fit, and keeps the first columns that it meets.

    `of_prior` names the entries of W, if there is no feature map and so each column is one.
    """

    def __init__(self, columns: Columns, of_prior: Labels) -> None:
        self.columns, self._of_prior = columns, of_prior

    def check(self, x: Array, labels: Array) -> None:
        agreeing(self._of_prior, labels_of(x, "x", ROWS, INPUTS), labels_of(labels, "labels", ROWS))
        require_columns(x, self.columns)
        self.columns = self.columns or columns_of(x)
