"""`complete` with a `matrix_rank`: its checks, and the posterior that it returns."""

from typing import Literal, NoReturn

import torch
from torch import Tensor

from .._checks.arrays import as_count
from .._dense.rounding import EPS, membership_bound, precision
from .._plumbing.compat import is_differentiated
from .._plumbing.limits import TooLargeError, require_memory
from ..covariances.processes import Process
from ..low_rank.chosen_rank import chosen
from ..low_rank.given_rank import best_fit
from ..low_rank.linearised import Estimate, linearised
from ..low_rank.matrices import TiedMatrix
from ..low_rank.samples import Samples
from ..measurements.checking import CheckedData
from ..measurements.likelihood import Likelihood
from ..measurements.observations import ContradictionError
from ..solvers.given_root import GivenRoot
from ..structures import Structure
from ..structures.labelled import Labelled, only_ties
from .experiment import Observed
from .objective import NOISE_FLOOR
from .posterior import Posterior

MatrixRank = int | Literal["auto"]

MOST_VALUES = 4096  # each of some hundred steps factorises a dense matrix of this order
_SQUARES, _MATRICES = 16, 8  # how many arrays of R² and of n numbers are held at once
# Beside a variance this far below the typical one, the steps lose the other samples to rounding.
_LEAST_VARIANCE = EPS**0.5
_NOISES = "give one variance, one for each entry, or none"


class LowRankPosterior(Posterior):
    """The Gaussian about a fit of low rank. It has no prior apart from its data."""

    def __init__(self, solution: GivenRoot, measurements: CheckedData, rank: int) -> None:
        super().__init__(solution, measurements)
        self._rank = rank

    def __repr__(self) -> str:
        return f"Posterior({self.structure}, rows={self._count}, matrix_rank={self.matrix_rank})"

    @property
    def matrix_rank(self) -> int:
        return self._rank

    @property
    def is_approximate(self) -> bool:
        return True

    @property
    def log_evidence(self) -> NoReturn:
        raise _refusal("log_evidence", "let matrix_rank='auto' compare the ranks")

    def log_prob(self, *arguments: object, **keywords: object) -> NoReturn:
        raise _refusal("log_prob", "use values.mean and values.stddev")

    def leave_one_out(self, *arguments: object, **keywords: object) -> NoReturn:
        raise _refusal("leave_one_out", "set some values to NaN and call complete again")

    def condition(self, *arguments: object, **keywords: object) -> NoReturn:
        raise _refusal("condition", "call complete again with all the data")

    def bounded(self, *arguments: object, **keywords: object) -> NoReturn:
        raise _refusal("bounded", "keep the draws of sample that lie within the bounds")


def _refusal(what: str, cure: str) -> NotImplementedError:
    return NotImplementedError(
        f"a posterior with a matrix_rank does not support {what}, since it is linearised about a "
        f"fit to its own data; {cure}"
    )


def checked_rank(matrix_rank: object, structure: object, noise: object, solver: str) -> MatrixRank:
    """Refuse what needs no look at the data."""
    if not isinstance(structure, Structure):
        raise TypeError(
            f"matrix_rank takes a bare structure, but got a {type(structure).__name__}: the rank "
            "takes the place of a prior's covariance and slack; pass a structure such as sp.hankel"
        )
    if len(structure.shape) != 2:
        raise ValueError(
            f"matrix_rank needs a matrix, but {structure} is not one; for a series of n values, "
            "pass sp.hankel((n // 2, n - n // 2 + 1))"
        )
    if not only_ties(structure):
        raise ValueError(
            f"matrix_rank needs a structure that only ties or fixes entries, but {structure} has "
            "other equations; leave those out, or leave out matrix_rank"
        )
    if isinstance(noise, (Likelihood, Process)):
        raise TypeError(f"matrix_rank needs independent Gaussian noise, but got {noise}; {_NOISES}")
    if solver != "auto":
        raise ValueError(f"matrix_rank has its own solver, but solver is {solver!r}; leave it out")
    rank = _as_rank(matrix_rank)
    if (1 if rank == "auto" else rank) >= min(structure.shape):
        raise ValueError(
            f"matrix_rank is {rank!r}, but every member of {structure} has a rank of at most "
            f"{min(structure.shape)}; give a lower one, or a shape that is nearer to square"
        )
    cure = "complete it in shorter pieces, or leave out matrix_rank"
    if structure.rank > MOST_VALUES:
        raise TooLargeError(
            f"matrix_rank takes at most {MOST_VALUES} distinct values, but {structure} has "
            f"{structure.rank}; {cure}"
        )
    numbers = _SQUARES * structure.rank**2 + _MATRICES * structure.size
    require_memory(numbers, f"matrix_rank for {structure}", cure)
    return rank


def _as_rank(value: object) -> MatrixRank:
    if not isinstance(value, (str, bool)):
        return as_count(value, "matrix_rank, unless it is 'auto',", 0)
    if value != "auto":
        raise ValueError(f"matrix_rank must be a whole number or 'auto', but is {value!r}")
    return "auto"


def low_rank_posterior(
    observed: Observed, places: Tensor, rank: MatrixRank, learns: bool
) -> Posterior:
    """For measurements of the entries at `places`, whose noise is 1 if it `learns` that."""
    prior, measurements = observed.prior, observed.checked
    structure, variances = prior.structure, _variances(measurements)
    assert only_ties(structure)
    y = measurements.data.blocks[0].residual[:, 0]
    if is_differentiated(y) or is_differentiated(variances):
        raise NotImplementedError(
            "matrix_rank does not support gradients or torch.func; detach observed and noise"
        )
    places = places if measurements.weighted is None else places[measurements.weighted]
    with torch.no_grad():
        tied = TiedMatrix(structure, prior.device)
        samples = _samples(structure, places, y, None if learns else variances)
        found = _chosen(tied, samples) if rank == "auto" else _given(tied, samples, rank)
    if rank != "auto" and not variances.any() and not samples.are_met(found.mean):
        raise ContradictionError(
            f"the noise is 0, but no matrix of matrix_rank={rank} was found that meets the data; "
            "leave out the noise to learn it, or raise the rank"
        )
    if learns:
        noise = measurements.noise.scaled(y.new_tensor(found.noise))
        measurements = measurements._replace(noise=noise)
    roots = tied.counts.sqrt()  # from values to orthonormal coordinates
    solution = GivenRoot(prior, found.mean * roots, found.root * roots[:, None])
    return LowRankPosterior(solution, measurements, found.rank)


def _variances(measurements: CheckedData) -> Tensor:
    variances = measurements.data.blocks[0].noise.as_diagonal()
    if variances is None:
        raise ValueError(f"matrix_rank needs independent noise; {_NOISES}")
    if variances.numel() and variances.any():
        positive = variances[variances > 0]
        if variances.amin() < _LEAST_VARIANCE * positive.median():
            raise ValueError(
                f"with matrix_rank, no noise variance may be below {_LEAST_VARIANCE:.1e} of their "
                "median, unless all are 0; raise the least, or mark the useless entries with NaN"
            )
    return variances


def _samples(structure: Labelled, places: Tensor, y: Tensor, variances: Tensor | None) -> Samples:
    """Merge the measurements of each value. Those of fixed entries say nothing of any."""
    labels, signs = structure.locate(places)
    free, size = labels < structure.rank, structure.rank
    if not free.any():
        raise ValueError("matrix_rank needs data, but no free entry is observed with finite noise")
    noise, weights = None, torch.ones_like(y)
    if variances is not None and (noise := float(variances.amin())):
        weights = weights * noise / variances
    labels, y, weights = labels[free], (y if signs is None else y * signs)[free], weights[free]
    totals = y.new_zeros(size).index_add(0, labels, weights)
    means = y.new_zeros(size).index_add(0, labels, weights * y) / totals.where(totals > 0, 1.0)
    scatter, count = float((y - means[labels]).square() @ weights), len(y)
    # Independent noise never repeats exactly, so these are copies, as when a series was embedded.
    if (y == y.new_zeros(size).scatter(0, labels, y)[labels]).all():
        totals = y.new_zeros(size).scatter_reduce(0, labels, weights, "amax")
        scatter, count = 0.0, int(totals.count_nonzero())
    floor = _noise_floor(y, weights)
    noise = floor if noise == 0 else noise
    return Samples(means, totals, scatter, count, noise, min(floor, noise or floor))


def _noise_floor(y: Tensor, weights: Tensor) -> float:
    """A share of the variance, so that a large level hides no signal, but at least its rounding."""
    level = y @ weights / weights.sum()
    variance, square = (float(z.square() @ weights) / len(y) for z in (y - level, y))
    eps = precision(torch.float32) if (y.float() == y).all() else membership_bound(EPS)
    # Data that are all 0 have no scale of their own.
    return max(NOISE_FLOOR * variance, eps**2 * square) or NOISE_FLOOR**3


def _chosen(tied: TiedMatrix, samples: Samples) -> Estimate:
    _require_enough(samples, 1, tied.least_dimension(1))  # or there is nothing to choose from
    if (found := chosen(tied, samples)) is None:
        raise ValueError(
            f"no member of {tied.structure} was found whose rank is low enough for these data; "
            "observe more values, or leave out matrix_rank"
        )
    return found


def _given(tied: TiedMatrix, samples: Samples, rank: int) -> Estimate:
    _require_enough(samples, rank, tied.least_dimension(rank))
    point = best_fit(tied, samples, rank)
    if not point.has_rank:
        raise ValueError(
            f"no member of {tied.structure} was found with matrix_rank={rank}, which its fixed "
            "entries may rule out; raise the rank, or pass matrix_rank='auto'"
        )
    tangent = tied.tangent(point.frame)
    if not tied.is_series:
        _require_enough(samples, rank, tangent.shape[1])
    return linearised(samples, point, tangent)._replace(rank=rank)


def _require_enough(samples: Samples, rank: int, dimension: int) -> None:
    seen = samples.distinct
    if seen < dimension:
        raise ValueError(
            f"a matrix_rank of {rank} leaves at least {dimension} free parameters, but only {seen} "
            "distinct values are observed; lower the rank, or observe more"
        )
    if samples.noise is None and samples.rows <= dimension:
        raise ValueError(
            f"a matrix_rank of {rank} can fit all {seen} observed values, which leaves none to "
            "learn the noise from; pass the noise, or lower the rank"
        )
