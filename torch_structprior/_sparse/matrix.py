"""A sparse matrix whose pattern SciPy works on, and whose values are a torch tensor."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.arrays import Array, as_coo, as_csr, sparse_matrix
from .._plumbing.compat import is_differentiated, is_transformed, readable, refuse_transforms
from .._plumbing.lazy import lazy

FULL_SHARE = 0.25  # of non-zeros, from which a matrix counts as dense
SHORT_ROW, _FEW_PAIRS = 32, 1 << 22  # up to which all pairs of a row's entries are listed
_LOOK_UP = 8  # terms of a product that take about as long as finding one entry
_ONE_THREAD = 1 << 18  # non-zeros up to which a product is done before a second thread wakes


class Pattern:
    """What follows from where a matrix has entries. Matrices that differ in values share it."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        self.starts, self.columns = starts, columns

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @functools.cached_property
    def is_sorted(self) -> bool:
        """Within each row."""
        falls = np.append(self.columns[1:] <= self.columns[:-1], False)
        falls[self.starts[1:][self.starts[1:] > 0] - 1] = False  # from one row to the next
        return not falls.any()

    @functools.cached_property
    def on_diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns)

    @functools.cached_property
    def bandwidth(self) -> int:
        """How far below the diagonal an entry lies, at most."""
        return int((self.rows - self.columns).max(initial=0))

    @functools.cached_property
    def in_band(self) -> np.ndarray:
        """Where each entry of a symmetric matrix lies in its lower band, stored by columns."""
        column, row = np.minimum(self.rows, self.columns), np.maximum(self.rows, self.columns)
        return column * self.bandwidth + row


class Sparse:
    """A float64 matrix in CSR form with no repeated entry. Gradients reach `values`.

    The pattern stays on the host. Products with vectors run on the device of the values.
    """

    def __init__(
        self, starts: np.ndarray, columns: np.ndarray, values: Tensor, shape: tuple[int, int]
    ) -> None:
        self.starts, self.columns, self.values, self.shape = starts, columns, values, shape
        self.device, self.grad_enabled = values.device, torch.is_grad_enabled()

    @classmethod
    def from_scipy(cls, matrix: scipy.sparse.sparray, device: torch.device) -> "Sparse":
        """Shares the memory of a float64 CSR matrix, which must repeat no entry."""
        csr = scipy.sparse.csr_array(matrix, dtype=np.float64)
        with torch.inference_mode(False):
            return cls(csr.indptr, csr.indices, torch.as_tensor(csr.data, device=device), csr.shape)

    @classmethod
    def from_user(cls, matrix: Array, name: str, device: torch.device) -> "Sparse":
        """A checked copy of a SciPy or torch sparse matrix."""
        if isinstance(matrix, Tensor) or matrix.ndim != 2:
            coo = as_coo(matrix, name)
            rows, columns = coo.indices().cpu().numpy()
            starts = np.searchsorted(rows, np.arange(len(coo) + 1))
            return cls(starts, columns.copy(), coo.values().to(device, copy=True), matrix.shape)
        return cls.from_scipy(as_csr(matrix, name), device)

    @classmethod
    def diagonal_matrix(cls, values: Tensor) -> "Sparse":
        index = np.arange(len(values) + 1)
        return cls(index, index[:-1], values, (len(values), len(values)))

    @classmethod
    def on_top(cls, matrices: Sequence["Sparse"]) -> "Sparse":
        """The rows of each in turn. They have one width."""
        if len(matrices) == 1:
            return matrices[0]
        lengths = np.concatenate([np.diff(matrix.starts) for matrix in matrices])
        columns = np.concatenate([matrix.columns for matrix in matrices])
        values, width = torch.cat([m.values for m in matrices]), matrices[0].shape[1]
        return cls(np.append(0, np.cumsum(lengths)), columns, values, (len(lengths), width))

    @classmethod
    def block_diagonal(cls, blocks: Sequence["Sparse"]) -> "Sparse":
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
        return cls.on_top(
            [b.moved(start, ends[-1]) for b, start in zip(blocks, ends, strict=False)]
        )

    def moved(self, start: int, width: int) -> "Sparse":
        """As the columns from `start` on of a wider matrix."""
        return Sparse(self.starts, self.columns + start, self.values, (self.shape[0], width))

    def __getstate__(self) -> dict[str, object]:
        cached = ("csr", "scipy_csr", "T")
        return {name: value for name, value in vars(self).items() if name not in cached}

    def with_values(self, values: Tensor) -> "Sparse":
        result = Sparse(self.starts, self.columns, values, self.shape)
        result.pattern = self.pattern
        return result

    def abs(self) -> "Sparse":
        """The magnitudes of the entries, with no gradient."""
        plain = readable(self.values) and not is_differentiated(self.values)
        if plain and not (self.values < 0).any():
            return self  # whose forms for products are built already
        return self.with_values(self.values.detach().abs())

    def host(self, values: np.ndarray | None = None) -> scipy.sparse.csr_array:
        """The matrix, or its pattern with other values, for SciPy. Do not change it in place."""
        values = self.values.detach().cpu().numpy() if values is None else values
        # Even `abs` makes SciPy sort a row in place, and so scramble all that share its pattern.
        arrays = values, self.columns, self.starts
        return scipy.sparse.csr_array(arrays, self.shape, copy=not self.pattern.is_sorted)

    @property
    def nnz(self) -> int:
        return len(self.columns)

    @functools.cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.starts, self.columns)

    @property
    def rows(self) -> np.ndarray:
        """The row of each stored entry."""
        return self.pattern.rows

    def index(self, positions: np.ndarray) -> Tensor:
        return torch.as_tensor(positions, device=self.device).long()

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries are stored, or -1 where they are not."""
        if not len(rows):
            return rows
        numbered = self.host(np.arange(1, self.nnz + 1)).sorted_indices()
        return numbered[rows, columns] - 1

    def rearranged(self, numbered: scipy.sparse.csr_array) -> "Sparse":
        """The result of an operation that only moved or dropped the entries of `numbered()`."""
        values = self.values[self.index(numbered.data)]
        return Sparse(numbered.indptr, numbered.indices, values, numbered.shape)

    def numbered(self) -> scipy.sparse.csr_array:
        return self.host(np.arange(self.nnz))

    @lazy
    def T(self) -> "Sparse":
        if is_differentiated(self.values):
            return self.rearranged(self.numbered().T.tocsr())
        return Sparse.from_scipy(self.host().T.tocsr(), self.device)

    def select(self, part: slice) -> "Sparse":
        """A run of the rows."""
        starts = self.starts[part.start : part.stop + 1]
        kept, shape = slice(starts[0], starts[-1]), (len(starts) - 1, self.shape[1])
        return Sparse(starts - starts[0], self.columns[kept], self.values[kept], shape)

    def dense(self) -> Tensor:
        flat = self.index(self.rows * self.shape[1] + self.columns)
        zeros = self.values.new_zeros(self.shape[0] * self.shape[1])
        return zeros.index_add_(0, flat, self.values).view(self.shape)

    def coo(self) -> Tensor:
        indices = self.index(np.stack([self.rows, self.columns]))
        return sparse_matrix(indices, self.values, self.shape)

    def row_sums(self) -> Tensor:
        return self.values.new_zeros(self.shape[0]).index_add(0, self.index(self.rows), self.values)

    def row_norms(self, weights: Tensor | None = None) -> Tensor:
        """The length of each row, with each column times its weight. No gradient."""
        squares = self.with_values(self.values.detach().square())
        return (squares.row_sums() if weights is None else squares.times(weights.square())).sqrt()

    def diagonal(self) -> Tensor:
        stored, zeros = self.pattern.on_diagonal, self.values.new_zeros(self.shape[0])
        return zeros.index_add(0, self.index(self.rows[stored]), self.values[self.index(stored)])

    def is_diagonal(self) -> bool:
        return self.nnz <= self.shape[0] and bool((self.rows == self.columns).all())

    def scaled(self, factor: Tensor) -> "Sparse":
        """Times a scalar, or each row times its own factor."""
        return self.with_values(
            self.values * (factor[self.index(self.rows)] if factor.ndim else factor)
        )

    def __add__(self, other: "Sparse") -> "Sparse":
        if (
            other.is_diagonal() and len(self.pattern.on_diagonal) == self.shape[0]
        ):  # the same pattern
            places = self.index(self.pattern.on_diagonal[other.columns])
            return self.with_values(self.values.index_add(0, places, other.values))
        if np.array_equal(self.starts, other.starts) and np.array_equal(
            self.columns, other.columns
        ):
            return self.with_values(self.values + other.values)
        total = (self._ones() + other._ones()).tocsr()
        result = Sparse(total.indptr, total.indices, self.values.new_zeros(total.nnz), self.shape)
        for term in (self, other):
            positions = self.index(result.positions(term.rows, term.columns))
            result.values = result.values.index_add(0, positions, term.values)
        return result

    def __matmul__(self, other: "Sparse") -> "Sparse":
        """The product. It keeps entries that cancel, since their derivatives need not."""
        refuse_transforms("a product of sparse matrices", "use backward(), or dense matrices")
        if not (is_differentiated(self.values) or is_differentiated(other.values)):
            left, right = self.host(), other.host()
            if _terms_are_positive(left, right):  # so that none cancel
                return Sparse.from_scipy(left @ right, self.device)
        pattern = self._ones() @ other._ones()
        shape = self.shape[0], other.shape[1]
        result = Sparse(pattern.indptr, pattern.indices, self.values[:0], shape)
        return result.with_values(_Product.apply(self.values, other.values, self, other, result))

    def _ones(self) -> scipy.sparse.csr_array:
        return self.host(np.ones(self.nnz, bool))

    def sampled(self, matrix: scipy.sparse.csr_array) -> Tensor:
        """The values of a SciPy matrix at this pattern."""
        same = matrix.nnz == self.nnz and np.array_equal(matrix.indices, self.columns)
        if same and np.array_equal(matrix.indptr, self.starts) or not self.nnz:
            return torch.as_tensor(matrix.data[: self.nnz], device=self.device)
        return torch.as_tensor(matrix.sorted_indices()[self.rows, self.columns], device=self.device)

    @functools.cached_property
    def scipy_csr(self) -> scipy.sparse.csr_array:
        """`host()`, kept for the many products of an iteration."""
        return self.host()

    @functools.cached_property
    def csr(self) -> Tensor:
        """A torch tensor with no gradient. Short indices save a third of the memory traffic."""
        kind = np.int32 if max(self.nnz, *self.shape) < 2**31 else np.int64
        with torch.inference_mode(False):
            ordered = self
            if not self.pattern.is_sorted:
                ordered = self.rearranged(self.numbered().sorted_indices())
            pattern = (a.astype(kind, copy=False) for a in (ordered.starts, ordered.columns))
            starts, columns = (torch.as_tensor(a, device=self.device) for a in pattern)
            values = ordered.values.detach().contiguous()
            return torch.sparse_csr_tensor(
                starts, columns, values, self.shape, device=self.device, check_invariants=False
            )

    def times(self, x: Tensor) -> Tensor:
        """`A x`, for vectors along the last dimension."""
        if is_transformed(x, self.values) or not (self.nnz and x.numel()):
            terms = x[..., self.index(self.columns)] * self.values
            zeros = terms.new_zeros(*x.shape[:-1], self.shape[0])
            return zeros.index_add(-1, self.index(self.rows), terms)
        vectors = x.reshape(-1, x.shape[-1])
        return _Times.apply(self.values, vectors, self).reshape(*x.shape[:-1], self.shape[0])

    def take(self, rows: np.ndarray) -> "Sparse":
        """These rows."""
        return self.rearranged(self.numbered()[rows])

    def principal(self, index: np.ndarray) -> "Sparse":
        """These rows and columns."""
        return self.rearranged(self.numbered()[index][:, index])

    def where(self, kept: np.ndarray) -> "Sparse":
        """Only these of the stored entries."""
        starts = np.append(0, np.cumsum(kept))[self.starts]
        values = self.values[self.index(np.flatnonzero(kept))]
        return Sparse(starts, self.columns[kept], values, self.shape)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Where both entries are stored, for every pair of entries within a row."""
        lengths = np.diff(self.starts)[self.rows]
        left = np.repeat(np.arange(self.nnz), lengths)
        right = np.arange(len(left)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return left, right + self.starts[self.rows[left]]

    def rows_within(self, square: "Sparse") -> np.ndarray:
        """The rows that suit `quadratic_diagonal` for an M that is known at `square`'s pattern."""
        lengths = np.diff(self.starts).astype(np.int64)
        few_long = np.square(lengths[lengths > SHORT_ROW]).sum() <= _FEW_PAIRS
        listed = np.flatnonzero((lengths <= SHORT_ROW) | few_long)
        short = self.take(listed)
        left, right = short._pairs()
        absent = square.positions(short.columns[left], short.columns[right]) < 0
        return np.delete(listed, short.rows[left[absent]])

    def quadratic_diagonal(
        self, middle: Callable[[np.ndarray, np.ndarray], Tensor | None]
    ) -> Tensor | None:
        """The diagonal of `A M Aᵀ`, if A's rows are short and `middle` has those entries of M."""
        if np.diff(self.starts)[self.rows].sum() > SHORT_ROW * self.nnz + _FEW_PAIRS:
            return None
        left, right = self._pairs()
        between = middle(self.columns[left], self.columns[right])
        if between is None:
            return None
        terms = self.values[self.index(left)] * self.values[self.index(right)]
        terms = terms * between
        return terms.new_zeros(self.shape[0]).index_add(0, self.index(self.rows[left]), terms)


def _terms_are_positive(left: scipy.sparse.csr_array, right: scipy.sparse.csr_array) -> bool:
    """Whether each column of `left` has one sign, and the same row of `right` has it too."""
    if not (left.data.all() and right.data.all()):
        return False
    left_positive, positive = left.data > 0, np.ones(left.shape[1], bool)
    positive[left.indices[~left_positive]] = False
    return np.array_equal(positive.take(left.indices), left_positive) and np.array_equal(
        positive.repeat(np.diff(right.indptr)), right.data > 0
    )


def _entries_of_product(
    left: scipy.sparse.csr_array,
    right: scipy.sparse.csr_array,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """`(left @ right)[rows, columns]`, with a look-up for each entry of those rows of `left`."""
    terms = left[rows].tocoo()
    if not terms.nnz:
        return np.zeros(len(rows))
    factors = right.sorted_indices()[terms.col, columns[terms.row]]
    return np.bincount(terms.row, terms.data * factors, len(rows))


class _Times(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, vectors: Tensor, matrix: Sparse) -> Tensor:
        ctx.matrix = matrix
        ctx.save_for_backward(vectors if values.requires_grad else None)
        if len(vectors) == 1 and matrix.nnz <= _ONE_THREAD and matrix.device.type == "cpu":
            return torch.from_numpy(matrix.scipy_csr @ vectors[0].detach().numpy())[None]
        if len(vectors) == 1:
            return torch.mv(matrix.csr, vectors[0].contiguous())[None]
        return torch.mm(matrix.csr, vectors.mT.contiguous()).mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        matrix, (vectors,), of_values = ctx.matrix, ctx.saved_tensors, None
        if ctx.needs_input_grad[0]:
            pairs = (
                gradient[:, matrix.index(matrix.rows)] * vectors[:, matrix.index(matrix.columns)]
            )
            of_values = pairs.sum(0)
        return of_values, matrix.T.times(gradient) if ctx.needs_input_grad[1] else None, None


class _Product(torch.autograd.Function):
    """The values of `A B` at the pattern of `result`. The backward pass is two more of the kind."""

    @staticmethod
    def forward(a: Tensor, b: Tensor, left: Sparse, right: Sparse, result: Sparse) -> Tensor:
        first, second = left.with_values(a).host(), right.with_values(b).host()
        # A full row and column, as a covariate gives, would make all of the product dense.
        terms = np.diff(right.starts)[left.columns].sum()
        if terms > _LOOK_UP * result.nnz:
            by_rows = np.diff(left.starts)[result.rows].sum()
            by_columns = np.bincount(right.columns, minlength=right.shape[1])[result.columns].sum()
            if terms > _LOOK_UP * min(by_rows, by_columns):
                arguments = first, second, result.rows, result.columns
                if by_columns < by_rows:
                    arguments = second.T.tocsr(), first.T.tocsr(), result.columns, result.rows
                return torch.as_tensor(_entries_of_product(*arguments), device=result.device)
        return result.sampled(first @ second)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.patterns = inputs[2:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), (left, right, result) = ctx.saved_tensors, ctx.patterns
        of_a = of_b = None
        if ctx.needs_input_grad[0]:  # G Bᵀ
            other = right.with_values(b).T
            of_a = _Product.apply(gradient, other.values, result, other, left)
        if ctx.needs_input_grad[1]:  # Aᵀ G
            other = left.with_values(a).T
            of_b = _Product.apply(other.values, gradient, other, result, right)
        return of_a, of_b, None, None, None
