"""Merging observed entries that read the same coordinate, which loses nothing."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._support.compat import has_values, is_batched, is_transformed
from .._support.limits import chunks
from ..structures import Structure
from ..structures.labelled import Labelled
from .designs import Picked
from .factored_designs import Entries, locates
from .noise import DiagonalNoise
from .observations import Block, Observations

_Piece = tuple[Tensor, Tensor, Tensor, DiagonalNoise]


def _pieces(space: Labelled, blocks: list[Block]) -> Iterator[_Piece]:
    """Labels, and the coefficient, residuals `(C, N)` and noise with which each row reads the
    *value* of its label. Small pieces, because this is bound by memory."""
    for design, residual, noise, _ in blocks:
        assert isinstance(noise, DiagonalNoise)
        for part in chunks(len(design), 16 * residual.shape[1]):
            if isinstance(design, Picked):
                labels = design.index[part]
                factor = design.weight[part] * space.counts(labels.device)[labels].sqrt()
            else:
                assert isinstance(design, Entries)
                labels, signs = space.locate(design.indices[part])
                one = torch.ones((), dtype=torch.float64, device=labels.device)
                factor = one if signs is None else signs.double()
            yield labels, factor, residual[part].mT, noise.select(part)


def group_entries(space: Structure, data: Observations) -> Observations:
    """Replace all observed entries with independent noise by one row for each coordinate seen."""
    chosen = [
        isinstance(block.design, (Entries, Picked)) and isinstance(block.noise, DiagonalNoise)
        for block in data.blocks
    ]
    blocks = [block for block, take in zip(data.blocks, chosen, strict=True) if take]
    if not blocks or not locates(space) or (len(blocks) == 1 and type(blocks[0].design) is Picked):
        return data
    assert isinstance(space, Labelled)
    like, rank = blocks[0].residual, space.rank

    # First pass: each value's weighted mean. The spare last slot collects the fixed entries.
    weight, exact_weight = (like.new_zeros(rank + 1) for _ in range(2))
    total, exact_total = (like.new_zeros(data.outputs, rank + 1) for _ in range(2))
    for labels, factor, residual, noise in _pieces(space, blocks):
        gain = factor * _precision(noise)
        weight = _added(weight, labels, gain * factor)
        total = _added(total, labels, gain * residual)
        if noise.singular:
            gain = factor * (noise.value == 0)
            exact_weight = _added(exact_weight, labels, gain * factor)
            exact_total = _added(exact_total, labels, gain * residual)
    exact = exact_weight > 0
    weight, total = exact_weight.where(exact, weight), exact_total.where(exact, total)
    seen = _read_at_all(space, blocks) if is_batched(weight) else weight > 0
    seen = seen & (torch.arange(rank + 1, device=like.device) < rank)
    mean = torch.where(seen, total / weight.where(seen, 1.0), 0.0)

    # Second pass: the scatter about the means. One pass would cancel when the noise is tiny.
    leftover = data.leftover
    for labels, factor, residual, noise in _pieces(space, blocks):
        gap = residual - factor * mean.gather(1, labels.expand(data.outputs, -1))
        noisy = noise.count
        if noise.singular:
            data.require_agreement(noise.exact(gap.mT))
            noisy = int((noise.variances > 0).sum())
        leftover = leftover.plus((gap.square() * _precision(noise)).sum(), noisy, noise.logdet())

    index = seen.nonzero()[:, 0] if has_values(seen) else torch.arange(rank, device=like.device)
    exact, weight, root = exact[index], weight[index], space.counts(like.device)[index].sqrt()
    # An exact row keeps its length, on which the density on the support depends.
    length = torch.where(exact, weight.detach().sqrt(), root)
    noise = DiagonalNoise(torch.where(exact, 0.0, root.square() / weight), len(index))
    rows = Picked(index, length / root)
    merged = Block(
        rows, (mean[:, index] * length).mT, noise, rows.weight if noise.singular else None
    )
    others = (block for block, take in zip(data.blocks, chosen, strict=True) if not take)
    leftover = leftover.plus(0.0, -(~exact).sum().double(), -noise.logdet())
    return replace(data, blocks=(merged, *others), leftover=leftover)


def _read_at_all(space: Labelled, blocks: list[Block]) -> Tensor:
    """Where the weight is positive, found without the noise, which `vmap` may vary."""
    total = torch.zeros(space.rank + 1, dtype=torch.float64, device=blocks[0].residual.device)
    for labels, factor, _, _ in _pieces(space, blocks):
        total = _added(total, labels, factor.abs())
    return total > 0


def _precision(noise: DiagonalNoise) -> Tensor:
    value = noise.value
    return (value > 0) / value.where(value > 0, 1.0) if noise.singular else 1 / value


def _added(sums: Tensor, labels: Tensor, terms: Tensor) -> Tensor:
    terms = terms.expand(*sums.shape[:-1], len(labels))
    add = sums.scatter_add if is_transformed(terms) else sums.scatter_add_
    return add(-1, labels.expand(terms.shape), terms)
