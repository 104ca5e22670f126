"""Summaries of N rows whose size does not depend on N, and which give the same posterior."""

from dataclasses import replace

import torch
from torch import Tensor

from .._dense.cross_products import cross_products
from .._dense.linalg import identity, psd_factor, solve_lower
from .._dense.rounding import EPS
from .._plumbing.compat import is_differentiated
from .observations import Block, NormalEquations, Observations, RowSizes, exact_part, whitened


def sufficient_statistics(data: Observations) -> Observations:
    """`data` as normal equations, and at most one block of exact rows."""
    normal, constant = data.normal, data.constant
    for block in data.blocks:
        for rows, residual, noise in block.dense_runs():
            rows, residual = whitened(noise, rows), whitened(noise, residual)
            constant = constant.plus(residual.square().sum(), noise.rank, noise.logdet())
            if normal is None:
                normal = NormalEquations(*cross_products(rows, residual))
            elif len(rows):
                gram, cross = cross_products(rows, residual)
                normal = NormalEquations(normal.gram + gram, normal.cross + cross)
    return replace(data, blocks=_exact_rows(data), normal=normal, constant=constant)


def square_root_statistics(data: Observations) -> Observations:
    """`data` as one short block with unit noise, and at most one block of exact rows.

    The block is R in the QR factorisation of the whitened `[Φ V, r]`.
    """
    data = as_blocks(data)
    size = data.blocks[0].design.unknowns
    stack, constant = data.blocks[0].residual.new_zeros(0, size + data.outputs), data.constant
    for block in data.blocks:
        for rows, residual, noise in block.dense_runs():
            white = whitened(noise, torch.cat([rows, residual], 1))
            stack = _shortened(torch.cat([stack, white]))
            constant = constant.plus(rows=noise.rank, logdet=noise.logdet())
    blocks = Block.from_matrix(stack[:, :size], stack[:, size:], 1.0), *_exact_rows(data)
    return replace(data, blocks=blocks, constant=constant.plus(rows=-len(stack)))


def as_blocks(data: Observations) -> Observations:
    """`data` with its normal equations, if any, turned back into rows: a root of `Φᵀ Σ⁻¹ Φ`."""
    if data.normal is None:
        return data
    gram, cross = data.normal
    # The diagonal holds sums of squares, so a tiny one is a small unit and never a residue.
    lengths = gram.detach().diagonal().sqrt()[:, None]
    lengths = lengths.where(lengths > 0, 1.0)
    gram, cross = gram / lengths / lengths.mT, cross / lengths
    factor = psd_factor(gram, None, max(data.eps**2, EPS))
    rows = (factor.root(gram) * lengths).mT
    residual = solve_lower(factor.lower, cross if factor.basis is None else factor.basis.mT @ cross)
    return replace(
        data,
        blocks=(Block.from_matrix(rows, residual, 1.0), *data.blocks),
        normal=None,
        row_eps=max(data.row_eps, factor.eps),  # to which the directions that they miss are known
        constant=data.constant.plus(-residual.square().sum(), -len(rows)),
    )


def _shortened(rows: Tensor) -> Tensor:
    """Fewer rows with the same Gram matrix."""
    # R has no derivative at deficient rank, and autograd would keep all the rows anyway.
    if len(rows) <= rows.shape[1] or is_differentiated(rows):
        return rows
    return torch.linalg.qr(rows, mode="r").R


def _exact_rows(data: Observations) -> tuple[Block, ...]:
    """The exact rows of all blocks as one block in the solver's coordinates, or no block."""
    parts = []
    for block in data.blocks:
        if block.sizes is None:
            continue
        rows = [exact_part(noise, dense) for dense, _, noise in block.dense_runs()]
        sizes = torch.cat([block.sizes.lengths[:, None], block.sizes.allowed], 1)
        if block.noise.as_diagonal() is not None:
            sizes = exact_part(block.noise, sizes)
        else:
            # The errors of a combination's rows are independent, or all alike if the rows are.
            weights = exact_part(block.noise, identity(len(sizes), sizes.device)).detach()
            sizes = (weights.square() @ sizes.square()).sqrt().maximum((weights @ sizes).abs())
        parts.append((torch.cat(rows), exact_part(block.noise, block.residual), sizes))
    if not parts:
        return ()
    matrix, residual, sizes = map(torch.cat, zip(*parts, strict=True))
    exact = Block.from_matrix(matrix, residual, 0.0)
    return (exact._replace(sizes=RowSizes(sizes[:, 0], sizes[:, 1:])),)
