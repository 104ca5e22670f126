"""Merging observed entries that read the same coordinate into their weighted mean.

Row i says `r_i = a_i · value[label_i] + e_i`, with variance σ_i². The rows of one label say as
much as `Σ a r / σ² = weight · value + noise`, where `weight = Σ a² / σ²`. If some of them are
exact, those alone give the value.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.rounding import require_within
from .._plumbing.compat import (
    anywhere,
    has_values,
    is_batched,
    is_differentiated,
    is_transformed,
    readable,
)
from .._plumbing.limits import chunks
from ..covariances import Diagonal
from ..covariances.base import scalar_variance
from ..covariances.diagonal import as_independent
from ..structures import Structure
from ..structures.labelled import Labelled, only_ties
from .design import Reads
from .entries import TiedEntries
from .observations import Block, EvidenceTerms, Observations, RowSizes, as_contradiction
from .reduced import Selection


class _Readings(NamedTuple):
    labels: Tensor  # (N,); R for a fixed entry
    coefficient: Tensor  # a, (N,) or ()
    residual: Tensor  # (C, N)
    noise: Diagonal
    sizes: Tensor | None  # of exact rows: their lengths, then what is allowed, (1 + C, N)


class _Values(NamedTuple):
    """For each label, and for the fixed entries in a spare last place."""

    mean: Tensor  # (C, R + 1)
    weight: Tensor
    seen: Tensor
    exact: Tensor
    sizes: Tensor | None  # the mean of those of the exact rows, each over its coefficient


def group_entries(space: Structure, data: Observations) -> Observations:
    """Replace all observed entries with independent noise by one row for each coordinate seen."""
    blocks = [block for block in data.blocks if _reads_entries(block)]
    if not blocks or (len(blocks) == 1 and blocks[0].design.reads_each_once):
        return data
    assert only_ties(space)
    # Two passes, because the scatter about the means would cancel in one when the noise is tiny.
    values = _weighted_means(space, blocks)
    constant = data.constant.plus(*_scatter(space, blocks, values))
    merged, noisy_rows = _merged(space, values)
    merged = _with_common_noise(merged, blocks)
    constant = constant.plus(rows=-noisy_rows, logdet=-merged.noise.logdet())
    others = (block for block in data.blocks if not _reads_entries(block))
    return replace(data, blocks=(merged, *others), constant=constant)


def _reads_entries(block: Block) -> bool:
    return block.design.reads_coordinates and block.noise.as_diagonal() is not None


def _readings(space: Labelled, blocks: list[Block]) -> Iterator[_Readings]:
    """The rows in small pieces, because this work is bound by memory."""
    for design, residual, given, sizes in blocks:
        noise = as_independent(given)
        assert noise is not None
        for part in chunks(len(design), 16 * residual.shape[1]):
            if isinstance(design, TiedEntries):  # whose weights need not be looked up
                labels, signs = space.locate(design.rows.indices[part])
                one = torch.ones((), device=labels.device)  # which `vmap` does not vary
                coefficient = (one if signs is None else signs).double()
            else:
                labels, weight = design.select(part).reads()
                coefficient = weight * space.counts(labels.device)[labels].sqrt()
            own = (
                None
                if sizes is None
                else torch.cat([sizes.lengths[None, part], sizes.allowed[part].mT])
            )
            yield _Readings(labels, coefficient, residual[part].mT, noise.select(part), own)


def _weighted_means(space: Labelled, blocks: list[Block]) -> _Values:
    like, rank = blocks[0].residual, space.rank
    weight, exact_weight = (like.new_zeros(rank + 1) for _ in range(2))
    total, exact_total = (like.new_zeros(like.shape[1], rank + 1) for _ in range(2))
    sizes = None
    for labels, coefficient, residual, noise, own in _readings(space, blocks):
        gain = noise.solve(coefficient)
        weight = _added(weight, labels, gain * coefficient)
        total = _added(total, labels, gain * residual)
        if own is not None:
            gain = coefficient * (noise.variances == 0)
            exact_weight = _added(exact_weight, labels, gain * coefficient)
            exact_total = _added(exact_total, labels, gain * residual)
            sizes = like.new_zeros(len(own), rank + 1) if sizes is None else sizes
            sizes = _added(sizes, labels, gain.detach().abs() * own)
    exact = exact_weight > 0
    if sizes is not None:
        sizes = sizes / exact_weight.detach().where(exact, 1.0)
    weight, total = exact_weight.where(exact, weight), exact_total.where(exact, total)
    seen = _read_at_all(space, blocks) if is_batched(weight) else weight > 0
    seen = seen & (torch.arange(rank + 1, device=like.device) < rank)
    mean = torch.where(seen, total / weight.where(seen, 1.0), 0.0)
    return _Values(mean, weight, seen, exact, sizes)


def _read_at_all(space: Labelled, blocks: list[Block]) -> Tensor:
    """Where the weight is positive, found without the noise, which `vmap` may vary."""
    total = torch.zeros(space.rank + 1, dtype=torch.float64, device=blocks[0].residual.device)
    for readings in _readings(space, blocks):
        total = _added(total, readings.labels, readings.coefficient.abs())
    return total > 0


def _scatter(space: Labelled, blocks: list[Block], values: _Values) -> EvidenceTerms:
    """The rows' share of the evidence, about the means. Exact rows must agree with them."""
    terms = EvidenceTerms()
    for labels, coefficient, residual, noise, own in _readings(space, blocks):
        index = labels.expand(len(residual), -1)
        gap = residual - coefficient * values.mean.gather(1, index)
        if own is not None and values.sizes is not None:
            gathered = coefficient.abs() * (values.sizes[1:] * values.seen).gather(1, index)
            with as_contradiction():
                require_within(noise.null_part(gap.detach()), noise.null_part(own[1:] + gathered))
        terms = terms.plus(noise.solve(gap.square()).sum(), noise.rank, noise.logdet())
    return terms


def _merged(space: Labelled, values: _Values) -> tuple[Block, Tensor]:
    """One row for each value seen, and how many of those have noise."""
    device = values.seen.device
    known = has_values(values.seen)
    index = values.seen.nonzero()[:, 0] if known else torch.arange(space.rank, device=device)
    exact, weight = values.exact[index], values.weight[index]
    root_count = space.counts(device)[index].sqrt()  # a coordinate is its value times this
    # An exact row keeps its length, on which the density on the support depends.
    length = torch.where(exact, weight.detach().sqrt(), root_count)
    noise = Diagonal(torch.where(exact, 0.0, root_count.square() / weight), len(index))
    rows, residual = (
        Selection(Reads(index, length / root_count), space.rank, each_once=True),
        (values.mean[:, index] * length).mT,
    )
    sizes = None
    if values.sizes is not None and noise.singular:
        merged = values.sizes[:, index] * length
        sizes = RowSizes(merged[0] / root_count, merged[1:].mT)
    return Block(rows, residual, noise, sizes), (~exact).sum().double()


def _with_common_noise(merged: Block, blocks: list[Block]) -> Block:
    """With one variance for all, if every coordinate was seen equally well."""
    variances = merged.noise.diagonal()
    if not 0 < len(variances) == merged.design.unknowns or not readable(variances):
        return merged
    # Equal variances may have different derivatives, unless they all come from one number.
    from_one = len(blocks) == 1 and scalar_variance(blocks[0].noise) is not None
    if (is_differentiated(variances) and not from_one) or merged.noise.singular:
        return merged
    if anywhere(variances != variances[0]):
        return merged
    return merged._replace(noise=Diagonal(variances[0], len(variances)))


def _added(sums: Tensor, labels: Tensor, terms: Tensor) -> Tensor:
    terms = terms.expand(*sums.shape[:-1], len(labels))
    add = sums.scatter_add if is_transformed(terms) else sums.scatter_add_
    return add(-1, labels.expand(terms.shape), terms)
