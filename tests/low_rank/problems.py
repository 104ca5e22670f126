"""Tied matrices of low rank, and their geometry written out densely."""

import numpy as np
import scipy.linalg
import torch

import torch_structprior as sp


def sines(length, random, count=2):
    """Damped oscillations, well apart in frequency: a series of rank `2 · count`."""
    times = np.arange(length)[:, None]
    frequencies = (np.arange(count) + random.uniform(0.3, 0.7, count)) * np.pi / count
    decays, phases = random.uniform(0, 1.5, count) / length, random.uniform(0, 6, count)
    return (np.exp(-decays * times) * np.cos(frequencies * times + phases)).sum(1)


def hankel(random):
    rows = int(random.integers(8, 34))
    series = sines(40, random)
    return sp.hankel((rows, 41 - rows)), scipy.linalg.hankel(series[:rows], series[rows - 1 :]), 4


def toeplitz(random):
    _, matrix, rank = hankel(random)
    return sp.toeplitz(matrix.shape), matrix[::-1].copy(), rank


def circulant(random):
    row = np.cos(2 * np.pi * random.integers(1, 8) * np.arange(16) / 16 + random.uniform(0, 6))
    return sp.circulant((16, 16)), scipy.linalg.circulant(row), 2


def symmetric(random):
    a, b = random.normal(size=(2, 10))
    return sp.symmetric((10, 10)), np.outer(a, a) - np.outer(b, b), 2


def skew_symmetric(random):
    half = np.outer(*random.normal(size=(2, 10)))
    return sp.skew_symmetric((10, 10)), half - half.T, 2


def unstructured(random):
    return sp.unstructured((7, 9)), np.outer(random.normal(size=7), random.normal(size=9)), 1


def fixed_corner(random):
    _, matrix, rank = unstructured(random)
    fixed = np.add.outer(np.arange(7), np.arange(9)) < 2
    return sp.fixed_entries(fixed, matrix), matrix, rank


KINDS = [hankel, toeplitz, circulant, symmetric, skew_symmetric, unstructured, fixed_corner]


def copying(structure):
    """S `(n, R)`, which copies each value to its entries."""
    return structure.basis(torch.float64).to_dense().sign().cpu().numpy()


def beyond_rank(structure, matrix, rank):
    """The rows that take values x to `(I - U Uᵀ) (S x) (I - V Vᵀ)`, in orthonormal bases."""
    left, _, right = np.linalg.svd(matrix)
    return np.kron(left[:, rank:].T, right[rank:]) @ copying(structure)


def tangent(structure, matrix, rank):
    return scipy.linalg.null_space(beyond_rank(structure, matrix, rank), 1e-7)
