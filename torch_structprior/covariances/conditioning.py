"""`w ~ N(d, C)` given that w lies in a structure's linear space: the route for each kind of C.

The result need not be in the structure's own coordinates, which a numerical basis makes costly.
It is in those of a *frame*: ties and fixed entries whose linear space contains the structure's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.compat import extremes
from .._support.limits import require_memory
from .._support.linalg import (
    identity,
    on_columns,
    row_space,
    solve_factored,
    solve_lower,
    solve_square,
)
from .._support.rounding import agreement_bound, disagrees, rank_bound
from .._support.sparse.cholesky import LARGEST_DENSE
from ..structures import Structure
from ..structures.frames import equations_in, frame_of
from ..structures.labelled import Labelled
from ..structures.ties import Unstructured, with_zeros
from .base import Covariance, Scaled
from .conditioned import FEW_EQUATIONS, Conditioned
from .dense import Dense
from .diagonal import Diagonal
from .low_rank import LowRankUpdate
from .restricted import Restricted

_MOST_PRODUCTS = 2 * 10**8  # numbers in the products that form a Gram matrix: a few seconds


class Conditional(NamedTuple):
    frame: Structure
    covariance: Covariance  # of the frame's coordinates
    mean: Tensor | None  # (n,); None for zero


def condition(base: Covariance, structure: Structure, d: Tensor | None, eps: float) -> Conditional:
    """d is `(n,)`, or None for zero, and has the precision `eps`."""
    if isinstance(structure, Unstructured):
        return Conditional(structure, base, d)
    if isinstance(base, Scaled):
        found = condition(base.base, structure, d, eps)
        return found._replace(covariance=found.covariance.scaled(base.factor))
    if isinstance(base, Diagonal):
        return _of_variances(base, structure, d, eps)
    if isinstance(base, LowRankUpdate):
        return _of_low_rank(base, structure, d, eps)
    if isinstance(base, Dense) or base.singular:
        return _of_root(base, structure, d, eps)
    return _of_regular(base, structure, d)


def _of_regular(base: Covariance, structure: Structure, d: Tensor | None) -> Conditional:
    """In the frame, `K = (Vᵀ C⁻¹ V)⁻¹` and the mean is `K Vᵀ C⁻¹ d`. Kriging does the rest."""
    frame: Structure = frame_of(structure)
    if not _suits_kriging(base, frame.rank - structure.rank, structure.rank):
        frame = structure
    covariance, mean = base, d
    if not isinstance(frame, Unstructured):
        covariance = Restricted(base, frame)
        mean = None if d is None else covariance.multiply(frame.reduce_flat(base.solve(d)))
    if frame is not structure:
        assert isinstance(frame, Labelled)
        covariance = Conditioned(covariance, equations_in(structure, frame, base.device))
        mean = None if mean is None else covariance.conditional(mean)
    return Conditional(frame, covariance, None if mean is None else frame.expand_flat(mean))


def _suits_kriging(base: Covariance, equations: int, rank: int) -> bool:
    """Whether the equations' dense Gram matrix is quicker than iterating in the coordinates."""
    if equations <= FEW_EQUATIONS:
        return True
    is_small = equations <= min(rank, LARGEST_DENSE) and equations * base.size <= _MOST_PRODUCTS
    return is_small and base.sparse_form() is None


def _of_variances(
    base: Diagonal, structure: Structure, d: Tensor | None, eps: float
) -> Conditional:
    """Entries with no variance stay at d, with all that is tied to them, and leave the frame."""
    frame, held = frame_of(structure), None
    if base.singular:
        zero = base.diagonal() == 0
        held = None if d is None else _held_entries(frame, d, zero)
        frame = with_zeros(frame, zero.cpu().numpy())
    tied = base if isinstance(frame, Unstructured) else _tied_variances(base, frame)
    covariance: Covariance = tied
    mean = d
    if d is not None and not isinstance(frame, Unstructured):
        mean = tied.multiply(frame.reduce_flat(base.solve(d)))
    equations = None
    if not isinstance(structure, Labelled):
        equations = equations_in(structure, frame, base.device)
        covariance = conditioned = Conditioned(tied, equations)
        if mean is not None:  # `start` makes up for what the held entries add to the equations
            start = 0.0 if held is None else equations.solution(-equations.on_entries.times(held))
            mean = start + conditioned.conditional(mean - start)
    if mean is None or d is None:
        return Conditional(frame, covariance, None)
    entries = frame.expand_flat(mean)
    if held is not None:
        entries = entries + held
        _require_met((entries - d)[zero], d, entries, structure, eps)
        if equations is not None:
            gaps = equations.on_entries.times(entries)
            _require_met(gaps, d, entries, structure, eps, equations.relative(gaps))
    return Conditional(frame, covariance, entries)


def _tied_variances(base: Diagonal, frame: Labelled) -> Diagonal:
    """A coordinate's precision is the mean of its entries' precisions."""
    if not base.variances.ndim:
        return Diagonal(base.variances, frame.rank)
    return Diagonal(1 / frame.set_means(base.precisions()), frame.rank)


def _held_entries(frame: Labelled, d: Tensor, zero: Tensor) -> Tensor:
    """The member of the frame's linear space that equals d at `zero`, if any, and is least."""
    if isinstance(frame, Unstructured):
        return d * zero
    share = frame.set_means(zero.double())
    return frame.expand_flat(frame.reduce_flat(d * zero) / share.where(share > 0, 1.0))


def _of_low_rank(
    base: LowRankUpdate, structure: Structure, d: Tensor | None, eps: float
) -> Conditional:
    """`w = d + U a + e`, with `a ~ N(0, I)` and `e ~ N(0, B)`. Condition e for each a, then a.

    Conditioning e is a linear map Π, and leaves a the precision `I + Uᵀ B⁻¹ (I - Π) U`.
    """
    vectors = base.factors.mT if d is None else torch.cat([base.factors.mT, d[None]])
    frame, inner, kept = condition(base.base, structure, vectors, eps)
    assert kept is not None
    count = base.factors.shape[1]
    removed = base.base.whiten(vectors - kept)
    gram = removed[:count] @ removed.mT
    lower = torch.linalg.cholesky(identity(count, base.device) + gram[:, :count])
    factors = solve_lower(lower, frame.reduce_flat(kept[:count])).mT
    mean = None
    if d is not None:
        mean = kept[count] - on_columns(solve_factored, lower, gram[:, count]) @ kept[:count]
    return Conditional(frame, LowRankUpdate(inner, factors), mean)


def _of_root(base: Covariance, structure: Structure, d: Tensor | None, eps: float) -> Conditional:
    """`w = d + S u` with u white. The structure asks for `(I - P) S u = -(I - P) d`."""
    require_memory(
        8 * base.size**2,
        f"conditioning a dense or singular base_covariance of order {base.size} on {structure}",
        "add a small variance to the diagonal of each of its factors",
    )
    root = base.dense_root()
    off = (root.mT - structure.project_flat(root.mT)).mT
    error = 4 * rank_bound(base.size, max(base.range_eps, structure.eps)) * extremes(root.norm())[1]
    left, fixed, free = row_space(off, error)
    covariance = Dense.from_root(structure.reduce_flat(free.mT @ root.mT).mT, base.range_eps)
    if d is None:
        return Conditional(structure, covariance, None)
    wanted = (structure.project_flat(d) - d) @ left
    mean = d + on_columns(solve_square, left.mT @ off @ fixed, wanted) @ (root @ fixed).mT
    member = structure.project_flat(mean)
    if base.singular:
        _require_met(mean - member, d, mean, structure, max(eps, base.range_eps))
    return Conditional(structure, covariance, member)


def _require_met(
    gaps: Tensor,
    d: Tensor,
    mean: Tensor,
    structure: Structure,
    eps: float,
    distances: Tensor | None = None,
) -> None:
    """`distances` are the gaps of equations over their lengths, which do not depend on units."""
    if not gaps.numel():
        return
    offset = structure.offset_flat(d.device)
    sizes = [d, mean] if offset is None else [d, mean, offset]
    size = sum(extremes(values.norm())[1] for values in sizes)
    _, distance = extremes((gaps if distances is None else distances).abs())
    if disagrees(distance, size, agreement_bound(max(eps, structure.eps))):
        _, gap = extremes(gaps.abs())
        raise ValueError(
            f"base_covariance has no variance where the mean conflicts with {structure}, by "
            f"{gap:.3g}; give those entries some variance, or change the mean there"
        )
