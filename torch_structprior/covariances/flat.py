"""Flat directions: those of which a belief says nothing."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._dense.rounding import EPS, membership_bound, rank_bound
from .._plumbing.compat import as_constants
from .._plumbing.limits import chunks, require_memory
from .._sparse.equations import SparseEquations
from .._sparse.independence import balancing, pivot_columns, row_norms, scaled
from .._sparse.matrix import Sparse
from ..structures.base import precision_of
from ..structures.bases import DenseBases

_SAMPLE = 100  # rows for each direction, which mostly show already that all are seen


class Flat(ABC):
    """A subspace with the orthonormal rows N, along which the density is `exp(-log_volume / 2)`."""

    count: int
    eps = EPS  # the precision of N
    exact_zeros = False  # whether each entry of N has that precision, and not just each row
    log_volume = 0.0
    moves = False  # whether hyperparameters change it. The data must then determine all of it

    def rescaled(self, factors: Tensor) -> "Flat":
        """Its image, and the density there, when each value is multiplied by its factor."""
        raise NotImplementedError

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """`Nᵀ N x`."""

    @abstractmethod
    def basis(self) -> Tensor:
        """N, `(count, size)`."""

    @abstractmethod
    def reach(self) -> Tensor:
        """Which values `(size,)` it moves, and so gives an infinite variance."""


class SparseFlat(Flat):
    """With sparse rows, such as one for each island of a map.

    `pins` are values that together fix every direction. There may be more than directions.
    `generators` span the same as N, but no orthogonalisation has mixed their units. `sizes`
    are those of the terms behind their entries, which set each entry's rounding error.
    """

    exact_zeros = True

    def __init__(
        self, rows: csr_array, pins: np.ndarray, device: torch.device, eps: float = EPS
    ) -> None:
        with as_constants():
            self.rows = Sparse.from_scipy(rows, device)
        self.count, self.pins, self.eps = rows.shape[0], pins, eps
        self.generators, self.sizes, self._generators_volume = rows, abs(rows), 0.0

    @classmethod
    def spanned(
        cls,
        rows: csr_array,
        pins: np.ndarray,
        device: torch.device,
        eps: float = EPS,
        sizes: csr_array | None = None,
    ) -> "SparseFlat":
        """By independent rows, which then have the unit density. Disjoint ones stay disjoint."""
        # SciPy would sort them later in place, and with them the indices that N shares.
        generators = rows = rows.sorted_indices()
        (count, size), log_volume = rows.shape, 0.0
        sizes = abs(rows) if sizes is None else sizes
        cure = f"{count} flat directions", "split the problem"
        if not _clearly_independent(rows, rows):  # as in echelon form, whatever the units
            require_memory(4 * count * size, *cure)
            rows, log_volume = _echelon_form(rows, sizes, eps)
        lengths = row_norms(rows)
        rows, log_volume = scaled(rows, 1 / lengths), log_volume + 2 * np.log(lengths).sum()
        for _ in range(2):  # a Gram matrix loses digits, which a second pass wins back
            gram = rows @ rows.T
            if abs(gram - scipy.sparse.eye_array(count)).max() <= rank_bound(0):
                break
            require_memory(4 * count**2, *cure)
            lower = scipy.linalg.cholesky(gram.toarray(), lower=True)
            rows = csr_array(scipy.linalg.solve_triangular(lower, np.eye(count), lower=True)) @ rows
            log_volume += 2 * np.log(lower.diagonal()).sum()
        flat = cls(rows, pins, device, eps)
        flat.generators, flat.sizes = generators, sizes
        flat.log_volume = flat._generators_volume = float(log_volume)
        return flat

    @classmethod
    def stacked(cls, flats: Sequence["SparseFlat | None"], sizes: list[int]) -> "SparseFlat":
        """Those of runs of these sizes, of which some have one."""
        starts = np.cumsum([0, *sizes])
        own = [(flat, start) for flat, start in zip(flats, starts, strict=False) if flat]

        def diagonal(rows_of: Callable[[SparseFlat], csr_array]) -> csr_array:
            pairs = zip(flats, sizes, strict=True)
            blocks = [rows_of(flat) if flat else csr_array((0, size)) for flat, size in pairs]
            return scipy.sparse.block_diag(blocks, "csr")

        pins = np.concatenate([flat.pins + start for flat, start in own])
        device, eps = own[0][0].rows.device, max(flat.eps for flat, _ in own)
        whole = cls(diagonal(lambda flat: flat.rows.host()), pins, device, eps)
        whole.generators = diagonal(lambda flat: flat.generators)
        whole.sizes = diagonal(lambda flat: flat.sizes)
        whole.log_volume = sum(flat.log_volume for flat, _ in own)
        whole._generators_volume = sum(flat._generators_volume for flat, _ in own)
        whole.exact_zeros = all(flat.exact_zeros for flat, _ in own)
        return whole

    def rescaled(self, factors: Tensor) -> "SparseFlat":
        return self.mapped(Sparse.diagonal_matrix(factors).host())

    def project(self, x: Tensor) -> Tensor:
        return self.rows.T.times(self.rows.times(x))

    def basis(self) -> Tensor:
        count, size = self.rows.shape
        require_memory(2 * count * size, f"{count} flat directions", "use solver='sparse'")
        return self.rows.dense()

    def reach(self) -> Tensor:
        return self.rows.T.row_norms() > 0

    def mapped(self, matrix: csr_array, sources: csr_array | None = None) -> "SparseFlat":
        """Its image, and the density there, under a matrix that loses none of it.

        Column j of `sources`, by default of the matrix, shows which new values give the old j.
        """
        pins = np.unique((matrix if sources is None else sources).tocsc()[:, self.pins].indices)
        matrix = matrix.sorted_indices()
        sizes = self.sizes @ abs(matrix).T
        rows = _cleaned(self.generators @ matrix.T, sizes, rank_bound(0, self.eps))
        flat = SparseFlat.spanned(rows, pins, self.rows.device, self.eps, sizes)
        flat.log_volume += self.log_volume - self._generators_volume
        return flat

    def in_units(self, units: Tensor | None) -> "SparseFlat":
        """The directions of `x / units`."""
        return self if units is None else self.rescaled(1 / units)

    def unseen(self, matrices: Sequence[csr_array], eps: float = EPS) -> "SparseFlat | None":
        """The part, if any, that no row of these matrices of precision `eps` sees."""
        stride = max(sum(matrix.shape[0] for matrix in matrices) // (_SAMPLE * self.count), 1)
        if stride > 1 and _clearly_independent(*self._images([m[::stride] for m in matrices])):
            return None
        seen, sizes = self._images(matrices)
        if _clearly_independent(seen, sizes):
            return None
        eps, (factors, units) = max(eps, self.eps), balancing(sizes)
        seen, sizes = (scaled(matrix, factors, units) for matrix in (seen, sizes))
        dependence = SparseEquations(seen, torch.device("cpu"), eps, sizes)
        lost = dependence.redundant
        if not len(lost):
            return None
        parts, error = chunks(len(lost), max(seen.shape)), rank_bound(self.count, eps)
        weights = (dependence.dependencies(lost[part]).numpy() for part in parts)
        mixing = scipy.sparse.vstack([csr_array(w * (np.abs(w) > error)) for w in weights], "csr")
        sizes = abs(mixing) @ scaled(self.sizes, factors)
        rows = _cleaned(mixing @ scaled(self.generators, factors), sizes, error)
        flat = SparseFlat.spanned(rows, self.pins, self.rows.device, eps, sizes)
        flat.log_volume = 0.0
        return flat

    def _images(self, matrices: Sequence[csr_array]) -> tuple[csr_array, csr_array]:
        """`N Mᵀ` for the stacked matrices M, and the size of the terms in each of its entries."""
        stacked = scipy.sparse.vstack(matrices, "csr")
        used, places = np.unique(stacked.indices, return_inverse=True)
        stacked = csr_array((stacked.data, places, stacked.indptr), (stacked.shape[0], len(used)))
        columns, sizes = (matrix[used] for matrix in self._by_value)
        return (stacked @ columns).T.tocsr(), (abs(stacked) @ sizes).T.tocsr()

    @functools.cached_property
    def _by_value(self) -> tuple[csr_array, csr_array]:
        return self.generators.T.tocsr(), self.sizes.T.tocsr()

    def fewest_pins(self, scales: np.ndarray) -> tuple[np.ndarray, float]:
        """One pin for each direction, and `log det(N[:, pins])²`.

        They lie far apart, and where the directions are large beside the values' `scales`.
        """
        block = self.generators[:, self.pins]
        if block.nnz == self.count == len(self.pins):  # each has its own
            return self.pins, 2 * np.log(np.abs(block.data)).sum() - self._generators_volume
        factors, units = balancing(self.sizes[:, self.pins])
        balanced = scaled(block, factors, units).toarray()
        chosen = pivot_columns(balanced, units * scales[self.pins])
        volume = np.linalg.slogdet(balanced[:, chosen])[1] - np.log(factors * units[chosen]).sum()
        return self.pins[chosen], 2 * volume - self._generators_volume


def _echelon_form(rows: csr_array, sizes: csr_array, eps: float) -> tuple[csr_array, float]:
    """`B⁻¹ rows` for a block B of their columns, and `log det B²`.

    A direction may decay through any number of decades, so no entry is small beside its row. It is
    zero only within its own error, which is `eps · |B⁻¹| |B| |B⁻¹ rows|` after one refinement.
    """
    factors, units = balancing(sizes)
    dense = scaled(rows, factors, units).toarray()
    columns = pivot_columns(dense, units)
    block = dense[:, columns]
    inverse = np.linalg.inv(block)
    reduced = inverse @ dense
    reduced += inverse @ (dense - block @ reduced)
    reduced[:, columns] = np.eye(len(block))
    terms = np.abs(inverse) @ np.abs(block) @ np.abs(reduced)
    reduced[np.abs(reduced) <= rank_bound(0, eps) * terms] = 0
    return csr_array(reduced / units), 2 * (np.linalg.slogdet(block)[1] - np.log(factors).sum())


def _cleaned(sums: csr_array, terms: csr_array, error: float) -> csr_array:
    """Without the sums that are only the rounding error of their terms."""
    return sums.multiply(abs(sums) > error * terms).tocsr()


def _clearly_independent(rows: csr_array, sizes: csr_array) -> bool:
    """By Gershgorin's discs, which settle the usual case in one sparse product."""
    lengths = row_norms(sizes)
    unit = scaled(rows, 1 / np.where(lengths > 0, lengths, 1.0))
    gram = abs(unit @ unit.T)
    return bool((2 * gram.diagonal() - gram.sum(1) > EPS**0.25).all())


class OffStructure(Flat):
    """All that is orthogonal to a structure, and perhaps some directions `within` it."""

    def __init__(self, bases: DenseBases, within: Flat | None) -> None:
        self.bases, self.structure, self.within = bases, bases.structure, within
        self.eps = max(precision_of(self.structure).basis, within.eps if within else EPS)
        self.count = self.structure.size - self.structure.rank + (within.count if within else 0)

    def project(self, x: Tensor) -> Tensor:
        off = x - self.structure.project_flat(x)
        return off if self.within is None else off + self.within.project(x)

    def basis(self) -> Tensor:
        off = self.bases.complement.mT
        return off if self.within is None else torch.cat([off, self.within.basis()])

    def reach(self) -> Tensor:
        like = torch.ones((), dtype=torch.float64, device=self.bases.device)
        off = self.structure.leverage(like) < 1 - membership_bound(EPS)
        return off if self.within is None else off | self.within.reach()
