"""The covariance of a prior or a posterior, in each form that a method for bounds can use."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._dense.linalg import identity
from .._dense.rounding import EPS
from .._plumbing.limits import fits
from .._sparse.independence import scaled
from ..covariances import Covariance
from ..measurements.summaries import as_blocks
from ..solvers.base import Solution
from ..solvers.choice import Costs, solve
from ..solvers.precision_system import DataTerm
from ..solvers.problem import Gaussian
from ..structures.tied_equations import equations_in, ties_of

_ALIKE = 100  # a ratio of sizes that costs two digits


class Independent(NamedTuple):
    """Independent coordinates, given `rows @ x = 0` if there are rows."""

    variances: np.ndarray
    rows: scipy.sparse.csr_array | None = None


def value_units(prior: Gaussian, means: Tensor) -> np.ndarray | None:
    """A unit for each value of the ties, unless all are within `_ALIKE` of the largest entry."""
    ties = ties_of(prior.space)
    if not prior.orthonormal:  # a sum, whose values are its entries
        spread = prior.entry_units()
    elif ties is prior.space and ties.rank:
        spread = prior.covariance.scales() / ties.counts(prior.device).sqrt()
    else:  # a numerical basis mixes the units
        return None
    sizes = (spread + ties.set_means(means.abs().amax(0))).cpu().numpy()
    largest = max(sizes.max(), float(means.abs().max()))  # which may be a fixed one
    # A value with no variance and no mean has no unit, so it borrows the smallest.
    sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=largest or 1.0))
    units = np.minimum(sizes * _ALIKE / (largest or 1.0), 1.0)
    return units if units.min() < 1 else None


def fixed_sizes(prior: Gaussian, mean: np.ndarray) -> np.ndarray | float:
    """What each fixed entry's rounding is judged against, if it has a unit. inf for the others."""
    ties = ties_of(prior.space)
    if prior.base is None or ties is not prior.space or ties.identity_basis:
        return np.inf
    units, fixed = prior.entry_units().cpu().numpy(), ties.labelling().labels == ties.rank
    sizes = units + np.abs(mean)
    return np.where(fixed & (sizes > 0), _ALIKE * sizes, np.inf)


class TiedCovariance:
    """K, the covariance of x: the coordinates of `ties`, each over its value's unit.

    Bounds on entries are a box in x. The methods judge rounding against the largest entry, so
    values that are far smaller get `units` `(m,)` of their own.
    """

    def __init__(
        self, prior: Gaussian, solution: Solution | None = None, units: np.ndarray | None = None
    ) -> None:
        self.prior, self.solution, self.device = prior, solution, prior.device
        self.ties, self.rescaled = ties_of(prior.space), units is not None
        self.support_eps = EPS if solution is None else solution.support_eps
        self.units = np.ones(self.ties.rank) if units is None else units
        self._units = 1.0 if units is None else torch.as_tensor(units, device=self.device)

    @property
    def free_values(self) -> int:
        """The directions in which the prior has a variance, finite or not."""
        covariance = self.prior.covariance
        return covariance.rank + (covariance.flat.count if covariance.flat else 0)

    def multiply(self, x: Tensor) -> Tensor:
        """`K x`."""
        source = self.solution or self.prior.covariance
        return self._like_covariance(source.multiply, x)

    def _like_covariance(self, multiply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return self._from_space(multiply(self._to_space(x / self._units))) / self._units

    def _to_space(self, x: Tensor) -> Tensor:
        space = self.prior.space
        return x if space is self.ties else space.reduce_flat(self.ties.expand_flat(x))

    def _from_space(self, x: Tensor) -> Tensor:
        space = self.prior.space
        return x if space is self.ties else self.ties.reduce_flat(space.expand_flat(x))

    @property
    def has_root(self) -> bool:
        """Whether `root`, and the work on it, fit in memory."""
        return fits(8 * self.prior.space.rank * self.ties.rank)

    @functools.cached_property
    def root(self) -> np.ndarray:
        """S `(m, r)` with `S Sᵀ = K`. Its columns span the support and nothing more."""
        solution = self.solution
        if solution is not None and solution.dense_root() is None:
            solution = solve(self.prior, solution.data, "qr")
            self.support_eps = solution.support_eps
        root = (solution or self.prior.covariance).dense_root()
        assert root is not None
        root = root if root.ndim else root * identity(self.prior.space.rank, self.device)
        if not self.prior.orthonormal:
            entries = self.prior.of_entries(root, self.support_eps).dense_root()
            return entries.detach().cpu().numpy() / self.units[:, None]
        return (self._from_space(root.mT) / self._units).mT.detach().cpu().numpy()

    @property
    def has_precision(self) -> bool:
        """Whether K is invertible."""
        exact = self.solution is not None and self.solution.data.has_exact
        return self.prior.space is self.ties and not (exact or self.prior.covariance.singular)

    @property
    def iterates(self) -> bool:
        """Whether `multiply` takes an iteration."""
        return self.solution is not None and self.solution.estimated

    @property
    def has_projection(self) -> bool:
        """Whether `project` and `solve` hold for a singular K, if no measurement is exact."""
        return self.prior.orthonormal and not self.rescaled

    @property
    def iteration_seconds(self) -> float:
        """About how long the iteration in `multiply` takes, or 0 if there is none."""
        if self.solution is None or not self.iterates:
            return 0.0
        data = self.solution.data
        return Costs(self.prior, data).seconds("iterative") / data.outputs

    def project(self, x: Tensor) -> Tensor:
        """The orthogonal projection on the range of K, if no measurement is exact."""
        return self._from_space(self.prior.covariance.project(self._to_space(x)))

    def solve(self, x: Tensor) -> Tensor:
        """`K⁻¹ x`, which is `C⁻¹ x + Φᵀ Σ⁻¹ Φ x`. It holds on the range of a singular C."""
        x = self._to_space(x * self._units)
        of_data = 0.0 if self._data is None else self._data.multiply(x)
        return self._from_space(self.prior.covariance.solve(x) + of_data) * self._units

    @functools.cached_property
    def _data(self) -> DataTerm | None:
        solution = self.solution
        return None if solution is None else DataTerm(self.prior, as_blocks(solution.data))

    def approximate(self, x: Tensor) -> Tensor:
        """`M x`, for a cheap M near K that is positive definite on its range."""
        solution = self.solution
        return (
            self.multiply(x) if solution is None else self._like_covariance(solution.approximate, x)
        )

    def gradient_at_mean(self, output: int) -> Tensor:
        """Of the negative log-density, `(1, m)`: zero, but for what an iterative solver left."""
        if self.solution is None or not self.prior.orthonormal:
            return torch.zeros(1, self.ties.rank, dtype=torch.float64, device=self.device)
        return self._from_space(self.solution.gradient_at_mean(output)) * self._units

    @functools.cached_property
    def independent(self) -> Independent | None:
        """K as variances and sparse equations, if it has that form."""
        whole = self.prior.covariance if self.solution is None else self.solution.as_covariance()
        form = None if whole is None else self._independent(whole)
        if form is None or not self.rescaled:
            return form
        variances, rows = form
        rows = None if rows is None else scaled(rows, np.ones(rows.shape[0]), self.units)
        return Independent(variances / self.units**2, rows)

    def _independent(self, covariance: Covariance) -> Independent | None:
        space, variances = self.prior.space, covariance.as_diagonal()
        if space is not self.ties:
            if variances is None or variances.ndim:
                return None
            rows = equations_in(space, self.ties, self.device).rows
            return Independent(self._on_host(variances), rows.host())
        if variances is not None:
            return Independent(self._on_host(variances))
        form = covariance.sparse_form()
        if form is None or not form.precision.is_diagonal():
            return None
        variances = 1 / form.precision.diagonal()
        return Independent(self._on_host(variances), form.equations and form.equations.rows.host())

    def _on_host(self, variances: Tensor) -> np.ndarray:
        return np.broadcast_to(variances.detach().cpu().numpy(), self.ties.rank)
