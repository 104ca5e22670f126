"""A tied matrix as a function of its distinct values, and how far it is from a low rank."""

from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._dense.rounding import EPS, count_above, membership_bound
from .._dense.svd import svd
from ..structures.labelled import Labelled


class Frame(NamedTuple):
    """Orthonormal bases U `(I, r)` and V `(J, r)` of a matrix's leading columns and rows."""

    left: Tensor
    right: Tensor

    @classmethod
    def of(cls, matrix: Tensor, rank: int) -> "Frame":
        left, _, right = svd(matrix)
        return cls(left[:, :rank], right[:rank].mT)

    def following(self, matrix: Tensor) -> "Frame":
        """That of a matrix nearby, by one round of subspace iteration."""
        left = torch.linalg.qr(matrix @ self.right).Q
        right = torch.linalg.qr(matrix.mT @ left).Q
        return Frame(torch.linalg.qr(matrix @ right).Q, right)

    def excess(self, matrix: Tensor) -> Tensor:
        """`(I - U Uᵀ) W`, which is `(I - U Uᵀ) W (I - V Vᵀ)` for singular vectors."""
        return torch.addmm(matrix, self.left, self.left.mT @ matrix, alpha=-1)


class TiedMatrix:
    """`vec(W) = offset + S x`, where S copies each of the R values x to its entries."""

    def __init__(self, structure: Labelled, device: torch.device) -> None:
        self.structure, self.device = structure, device
        self.counts, self.offset = structure.counts(device), structure.offset_flat(device)
        self.is_series = structure.window_step != 0

    def matrix(self, x: Tensor) -> Tensor:
        w = self.structure.expand_flat(x * self.counts.sqrt())
        return (w if self.offset is None else w + self.offset).view(self.structure.shape)

    def sums(self, matrix: Tensor) -> Tensor:
        """`Sᵀ vec(matrix)`."""
        return self.structure.reduce_flat(matrix.flatten()) * self.counts.sqrt()

    def least_dimension(self, rank: int) -> int:
        """How many free parameters the matrices of this rank have at least; exact for a series."""
        rows, columns = self.structure.shape
        if self.is_series:
            return 2 * rank  # an amplitude and a rate for each exponential
        return max(rank, len(self.counts) - (rows - rank) * (columns - rank))

    def tangent(self, frame: Frame) -> Tensor:
        """Orthonormal directions `(R, k)` that keep the rank to first order: Q's null space."""
        if not frame.left.shape[1]:
            return self.counts.new_zeros(len(self.counts), 0)
        scales = self.counts.rsqrt()  # which put Q's eigenvalues between 0 and 1
        values, vectors = torch.linalg.eigh(self.excess_form(frame) * scales * scales[:, None])
        dimension = len(values) - count_above(values, membership_bound(EPS))
        return torch.linalg.qr(vectors[:, :dimension] * scales[:, None]).Q

    def excess_form(self, frame: Frame) -> Tensor:
        """Q `(R, R)` with `xᵀ Q x = |(I - U Uᵀ) (S x) (I - V Vᵀ)|²`."""
        return self._by_convolution(frame) if self.is_series else self._by_labels(frame)

    def _by_convolution(self, frame: Frame) -> Tensor:
        """For a Hankel matrix, Q is the 2-D convolution of the two projectors."""
        left = frame.left if self.structure.window_step > 0 else frame.left.flip(0)
        count = len(self.counts)
        size = next_fast_len(count, real=True)
        product = _projector_spectrum(left, size).mul_(_projector_spectrum(frame.right, size))
        return torch.fft.irfft2(product, (size, size))[:count, :count]

    def _by_labels(self, frame: Frame) -> Tensor:
        """`xᵀ Q x = |S x|² - |Uᵀ (S x)|² - |(I - U Uᵀ) (S x) V|²`, a pair of vectors at a time."""
        shape, count = self.structure.shape, len(self.counts)
        entries = torch.ones(shape, dtype=torch.bool, device=self.device).nonzero()
        labels, signs = self.structure.locate(entries)
        labels = labels.view(shape)
        signs = self.counts.new_ones(shape) if signs is None else signs.view(shape).double()
        form = torch.diag(self.counts)
        for u, v in zip(frame.left.mT, frame.right.mT, strict=True):
            # The last label is that of the fixed entries.
            above = form.new_zeros(count + 1, shape[1]).scatter_add(0, labels, u[:, None] * signs)
            beside = form.new_zeros(shape[0], count + 1).scatter_add(1, labels, signs * v)
            rows = torch.cat([above.mT, frame.excess(beside)])[:, :count]
            form.addmm_(rows.mT, rows, alpha=-1)
        return form


def _projector_spectrum(basis: Tensor, size: int) -> Tensor:
    """`rfft2(I - U Uᵀ)` at this size, from transforms of vectors alone."""
    half, columns = size // 2 + 1, torch.cat([basis.new_ones(len(basis), 1), basis], 1)
    spectra = torch.fft.fft(columns, size, 0)
    # That of I at the frequencies (a, b) is that of a vector of ones at a + b.
    of_identity = spectra[:, 0].repeat(2).unfold(0, half, 1)[:size]
    return torch.addmm(of_identity, spectra[:, 1:], spectra[:half, 1:].mT, alpha=-1)
