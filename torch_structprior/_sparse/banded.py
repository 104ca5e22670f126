"""`H = F Fᵀ` in the given order, by LAPACK, for a matrix whose entries lie near its diagonal.

A series has such a precision. Its factor has no fill outside the band, so it needs no ordering,
which is most of SuperLU's time.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from .._plumbing.blas import one_blas_thread
from .matrix import Sparse
from .superlu import not_positive_definite

_BAND_PER_ENTRY = 4  # numbers in the band for each stored entry, about the fill of a narrow grid


def is_banded(matrix: Sparse) -> bool:
    return band_pays(matrix.shape[0], matrix.pattern.bandwidth, matrix.nnz)


def band_pays(size: int, bandwidth: int, nnz: int) -> bool:
    return 0 < (bandwidth + 1) * size <= _BAND_PER_ENTRY * nnz


class Banded:
    """It answers as `SuperLU` does. `band[d, j]` is `F[j + d, j]`."""

    def __init__(self, matrix: Sparse) -> None:
        self.size, self.width = matrix.shape[0], matrix.pattern.bandwidth
        self._places = matrix.pattern.in_band
        band = np.zeros((self.size, self.width + 1))
        band.ravel()[self._places] = matrix.values.detach().cpu().numpy()
        with one_blas_thread():
            self.band, failed = scipy.linalg.lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        self.row_pivots = np.square(self.band[0])
        if failed or not (self.row_pivots > 0).all():
            raise not_positive_definite()

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """`H⁻¹` times each row."""
        if not len(rows):
            return rows.copy()
        return scipy.linalg.lapack.dpbtrs(self.band, rows.T, lower=True)[0].T

    def root(self) -> scipy.sparse.csr_array:
        offsets = -np.arange(self.width + 1)
        return scipy.sparse.dia_array((self.band, offsets), (self.size, self.size)).tocsr()

    def inverse_values(self) -> np.ndarray:
        """The entries of `Z = H⁻¹` wherever H stores one, in the same order.

        In square blocks as wide as the band, F has `A_k` on its diagonal and `B_k` below. With
        `U_k = B_k A_k⁻¹`, Takahashi's recursions are

            Z_kk = A_k⁻ᵀ A_k⁻¹ + U_kᵀ Z_(k+1)(k+1) U_k        Z_(k+1)k = -Z_(k+1)(k+1) U_k
        """
        width = max(self.width, 1)
        count = -(-self.size // width)
        padded = np.zeros((count * width, self.width + 1))
        padded[: self.size], padded[self.size :, 0] = self.band.T, 1.0
        own, offset = np.arange(width)[:, None], np.arange(self.width + 1)
        panels = np.zeros((count, 2 * width, width))  # [A_k; B_k]
        panels[:, own + offset, own] = padded.reshape(count, width, -1)

        inverse = np.linalg.inv(panels[:, :width])
        update = panels[:, width:] @ inverse
        panels[:, :width] = diagonal = _unrolled(inverse.mT @ inverse, update)
        panels[:-1, width:] = -diagonal[1:] @ update[:-1]
        return panels[:, own + offset, own].ravel()[self._places]


def _unrolled(terms: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """All `Z_k = terms_k + maps_kᵀ Z_(k+1) maps_k`, with nothing after the last.

    Two steps together are one of the same form, so each level of the recursion halves the count.
    """
    if len(terms) == 1:
        return terms
    pairs, result = len(terms) // 2, terms.copy()
    first, second = maps[: 2 * pairs : 2], maps[1::2]
    even_terms, even_maps = terms[::2].copy(), maps[::2].copy()
    even_terms[:pairs] += first.mT @ terms[1::2] @ first
    even_maps[:pairs] = second @ first
    result[::2] = even = _unrolled(even_terms, even_maps)
    followed = second[: len(even) - 1]
    result[1 : 2 * len(followed) : 2] += followed.mT @ even[1:] @ followed
    return result
