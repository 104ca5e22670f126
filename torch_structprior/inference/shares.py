"""What a posterior says of one part of a sum, and of the distinct values of a structure."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import Shape
from .._dense.linalg import safe_sqrt
from .._plumbing.limits import memory_errors
from .._sparse.matrix import Sparse
from ..measurements.design import Design
from ..measurements.entries import coordinate_rows, entry_rows
from ..measurements.operator import OperatorDesign
from ..measurements.reduced import ReducedDesign
from ..measurements.sparse import SparseDesign
from ..solvers.base import Solution
from ..solvers.problem import Gaussian
from ..structures import Structure, unstructured
from ..structures.base import value_rows
from ..structures.checks import require_entries
from ..structures.labelled import only_ties
from ..structures.tied_equations import ties_of
from .prediction import InUnits, undetermined_among


class Part:
    """One part of a solved problem: by default the only one. Rows act on its own coordinates."""

    def __init__(self, prior: Gaussian) -> None:
        self.prior = prior

    def coordinates(self, x: Tensor) -> Tensor:
        """Its own, or their mean, given those of the whole."""
        return x

    def transposed(self, v: Tensor) -> Tensor:
        return v

    def row_means(self, solution: Solution, rows: Design) -> Tensor:
        return rows.forward(self.coordinates(solution.deviation))

    def row_variances(self, solution: Solution, rows: Design) -> Tensor:
        """Infinite where the data leave a row undetermined."""
        return with_infinities(solution, rows, solution.row_variances(rows))


@dataclass(frozen=True)
class SumGaussian(Gaussian):
    parts: tuple[Part, ...] = ()


def parts_of(prior: Gaussian) -> tuple[Part, ...]:
    return prior.parts if isinstance(prior, SumGaussian) else (Part(prior),)


def total(terms: Sequence[Tensor | None]) -> Tensor | None:
    """Their sum, where None stands for zero."""
    given = [term for term in terms if term is not None]
    return functools.reduce(torch.add, given) if given else None


def as_design(part: Part, rows: Design, unknowns: int) -> Design:
    """Rows on a part's coordinates, as rows on those of the whole."""
    operator = OperatorDesign(
        lambda x: rows.forward(part.coordinates(x)),
        lambda v: part.transposed(rows.adjoint(v)),
        (len(rows), unknowns),
        rows.device,
    )
    return operator.in_space(unstructured((unknowns,)))


def with_infinities(
    solution: Solution, rows: Design, variances: Tensor, like: InUnits | None = None
) -> Tensor:
    if solution.undetermined is None or not len(rows):
        return variances
    return variances.masked_fill(undetermined_among(solution, rows, like), math.inf)


class Marginals:
    """The posterior mean and variance of each of some numbers. C outputs come first."""

    def __init__(
        self, solution: Solution, part: Part, dtype: torch.dtype, multi_output: bool
    ) -> None:
        self._solution, self._part, self._prior = solution, part, part.prior
        self._dtype, self._multi_output = dtype, multi_output

    def _means(self) -> Tensor:
        raise NotImplementedError

    def _variances(self) -> Tensor:
        raise NotImplementedError

    @property
    def _shape(self) -> Shape:
        return (-1,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._prior.structure})"

    @property
    @memory_errors()
    def mean(self) -> Tensor:
        """The best estimate of each."""
        means = self._means().to(self._dtype, copy=True)
        return means.unflatten(1, self._shape) if self._multi_output else means.view(self._shape)

    @property
    @memory_errors()
    def variance(self) -> Tensor:
        """Infinite where a flat prior and the data leave a number undetermined."""
        variance = self._variances().to(self._dtype, copy=True).view(self._shape)
        outputs = self._solution.data.outputs
        return variance.expand(outputs, *variance.shape) if self._multi_output else variance

    @property
    def stddev(self) -> Tensor:
        """The square root of `variance`."""
        return safe_sqrt(self.variance)


class Share(Marginals):
    """One part's share of W, shaped like W."""

    @property
    def _shape(self) -> Shape:
        return self._prior.structure.shape

    @property
    def structure(self) -> Structure:
        """The part's."""
        return self._prior.structure

    @property
    def values(self) -> "Values":
        """Its distinct values; or β, for `sp.Covariates`."""
        return Values(self._solution, self._part, self._dtype, self._multi_output)

    def _means(self) -> Tensor:
        prior = self._prior
        x = self._part.row_means(self._solution, coordinate_rows(prior.space.rank, prior.device))
        return prior.tensors(x, torch.float64).flatten(1)

    def _variances(self) -> Tensor:
        space, device = self._prior.space, self._prior.device
        require_entries(space)
        if not only_ties(space):
            return self._part.row_variances(self._solution, entry_rows(space, device))
        rows = coordinate_rows(space.rank, device)
        return space.diagonal_variances(self._part.row_variances(self._solution, rows))


class Values(Marginals):
    """The distinct values `(R,)` of a structure's ties, in the order of its `coordinates`.

    With slack, tied entries differ, and their value is their mean.
    """

    def _means(self) -> Tensor:
        prior, means = self._prior, self._part.row_means(self._solution, self._rows())
        return means if prior.mean is None else means + self._on_entries().times(prior.mean)

    def _variances(self) -> Tensor:
        return self._part.row_variances(self._solution, self._rows())

    def _on_entries(self) -> SparseDesign:
        """`diag(count)^(-1/2) Vᵀ`."""
        ties = ties_of(self._prior.structure)
        rows = ties.sparse_basis().T.tocsr()
        weights = np.repeat(ties.set_sizes() ** -0.5, np.diff(rows.indptr))
        rows.data = rows.data * weights
        return SparseDesign(Sparse.from_scipy(rows, self._prior.device))

    def _rows(self) -> Design:
        prior, ties = self._prior, ties_of(self._prior.structure)
        if (rows := value_rows(prior.structure, prior.device)) is not None:
            return ReducedDesign(rows)
        if prior.space is ties:  # which needs no entries
            return coordinate_rows(ties.rank, prior.device, ties.counts(prior.device).rsqrt())
        return self._on_entries().in_space(prior.space)
