"""A belief that is not singular conditioned on equations, from the equations' side."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.linalg import (
    complement,
    condition_number,
    identity,
    log_diagonal,
    solve_lower,
    solve_upper,
)
from .._dense.rounding import EPS, HOPELESS_CONDITION, WORST_CONDITION, amplified
from .._plumbing.compat import extremes, has_values, is_transformed, readable
from .._plumbing.lazy import lazy
from .._plumbing.limits import chunks, require_memory
from .._plumbing.random import fixed_probes
from .._sparse.cholesky import Factor, FullFactor
from .._sparse.equations import TOO_FAR_APART, SparseEquations
from .._sparse.fill import forecast
from .._sparse.matrix import SHORT_ROW, Sparse
from .._sparse.saddle_point import SaddlePoint
from .._sparse.schur import factorise_rows
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .cancellation import NEARLY_EXPLAINED, checked, redone
from .diagonal import Diagonal
from .sparse_precision import amplifications

# Equations up to which a covariance that is not diagonal is conditioned from their side. Each
# costs a product with it, and their Gram matrix is dense.
FEW_EQUATIONS = 2048
# A saddle point's factor fills in more than a Cholesky factor, so it serves only within these.
_MANY, _QUICK_FACTOR = 64, 1.0
_ACCURACY = 1e-9  # relative, of a variance
_TOO_ALIKE = (
    "under this covariance, float64 cannot tell the structure's equations apart; for sp.Smooth, "
    "use a shorter lengthscale or a lower order"
)


class _Fit(NamedTuple):
    """The flat directions that the equations fix, with `S = Rᵀ R`."""

    directions: Tensor  # R⁻ᵀ U Πᵀ
    weights: Tensor  # R⁻ᵀ Zᵀ G⁻¹
    logdet: Tensor  # of S


class Conditioned(Covariance):
    """`x ~ N(0, C)` given `B x = 0`, by kriging. With `G = B C Bᵀ`, which is sparse if C is
    diagonal:

        K = C - C Bᵀ G⁻¹ B C = Π C        Π = I - C Bᵀ G⁻¹ B

    On the null space of B, C⁻¹ inverts K, whose determinant is `det C · det(B Bᵀ) / det G`.

    Flat directions U that the equations see are fitted to them first (universal kriging). With
    `Z = B Uᵀ` and `S = Zᵀ G⁻¹ Z`, that adds `Π Uᵀ S⁻¹ U Πᵀ` to K, and divides det K by det S.
    """

    def __init__(self, base: Covariance, equations: SparseEquations) -> None:
        self.base, self.equations, self.rows = base, equations, equations.rows
        self.size, self.device = base.size, base.device
        self.grad_enabled = torch.is_grad_enabled()
        self._seen: Tensor | None = None  # U
        if (flat := base.sparse_flat()) is not None:
            self.flat = left = flat.unseen([self.rows.host()], equations.eps)
            if left is None:
                self._seen = flat.basis()
            elif left.count < flat.count:
                inside = torch.as_tensor(
                    (flat.rows.host() @ left.rows.host().T).toarray(), device=self.device
                )
                self._seen = flat.rows.T.times(complement(inside).mT)

    @lazy
    def _gram(self) -> Factor:
        variances = self.base.as_diagonal()
        if variances is not None and not is_transformed():
            try:
                return factorise_rows(self.rows, variances)
            except torch.linalg.LinAlgError as error:
                raise torch.linalg.LinAlgError(TOO_FAR_APART) from error
        parts = chunks(self.equations.count, self.size)
        spread = (self.base.multiply(self.rows.select(part).dense()) for part in parts)
        gram = torch.cat([self.rows.times(piece) for piece in spread])
        try:
            return FullFactor.of((gram + gram.mT) / 2)
        except torch.linalg.LinAlgError as error:
            raise torch.linalg.LinAlgError(_TOO_ALIKE) from error

    def gram_condition(self) -> float:
        """The condition number of G, under a base that is not diagonal."""
        try:
            gram = self._gram
        except torch.linalg.LinAlgError:
            return math.inf
        assert isinstance(gram, FullFactor)
        return condition_number(gram.lower)

    @lazy
    @torch.no_grad()
    def _row_scales(self) -> Tensor:
        """About the deviation of each equation's left side, which is its unit."""
        variances = self.base.as_diagonal()
        if variances is None and self._saddle_point is None:
            assert isinstance(self._gram, FullFactor)
            return self._gram.lower.detach().norm(dim=1)
        if variances is None:
            assert self._saddle_point is not None
            variances = 1 / self._saddle_point.precision.diagonal()
        return self.rows.row_norms(variances.detach().sqrt().expand(self.size))

    @lazy
    def _saddle_point(self) -> SaddlePoint | None:
        """For many short equations, one factor with the precision is quicker than forming G."""
        short = np.diff(self.rows.starts).max(initial=0) <= SHORT_ROW
        plain = self.base.as_diagonal() is None and self.base.flat is None
        if not short or self.equations.count < _MANY or not plain:
            return None
        form = None if is_transformed() else self.base.sparse_form()
        if form is None or forecast(form.precision, [self.rows]).seconds > _QUICK_FACTOR:
            return None
        # The entries of so stiff a precision have lost what products with the base still have.
        if amplifications(self.base.multiply, form.precision.diagonal()).max() > HOPELESS_CONDITION:
            return None
        return SaddlePoint(form.precision, self.rows)

    def conditional(self, x: Tensor, right: Tensor | float = 0.0) -> Tensor:
        """`Π x`; or the mean of `N(x, C)` given `B x = right`."""
        try:
            return self.equations.corrected(x, self._least_change, right, self._row_scales)
        except torch.linalg.LinAlgError as error:
            if self.base.as_diagonal() is not None:
                raise
            raise torch.linalg.LinAlgError(_TOO_ALIKE) from error

    def _least_change(self, gaps: Tensor) -> Tensor:
        """`C Bᵀ G⁻¹ gaps`."""
        if self._saddle_point is not None:
            return self._saddle_point.least_change(gaps)
        if self._fit is None:
            return self._kriged(gaps)
        return self._kriged(gaps) + gaps @ self._fit.weights.mT @ self._fit.directions

    def _kriged(self, gaps: Tensor) -> Tensor:
        return self.base.multiply(self.rows.T.times(self._gram.solve(gaps)))

    @lazy
    def _fit(self) -> _Fit | None:
        if self._seen is None:
            return None
        images = self.rows.times(self._seen)
        # Through `F⁻¹ Z`, for the factor F of G, so that S is never formed.
        basis, upper = torch.linalg.qr(self._gram.transposed_times(self._gram.solve(images)).mT)
        directions = solve_lower(upper.mT, self._seen - self._kriged(images))
        weights = self._gram.solve(self._gram.times(basis.mT))
        return _Fit(directions, weights, 2 * log_diagonal(upper))

    def _transposed(self, x: Tensor) -> Tensor:
        """The transpose of `conditional`."""
        multipliers = self._gram.solve(self.rows.times(self.base.multiply(x)))
        if self._fit is not None:
            multipliers = multipliers + x @ self._fit.directions.mT @ self._fit.weights
        return x - self.rows.T.times(multipliers)

    def multiply(self, x: Tensor) -> Tensor:
        return self.kept(self.base.multiply(self._transposed(x) if self._two_sided else x))

    @lazy
    def _two_sided(self) -> bool:
        """Whether K is applied as `Π C Πᵀ`. Π would leave the rounding of a far larger `C x`."""
        if self._fit is not None:
            return True
        by_gram = self.base.as_diagonal() is None and self._saddle_point is None
        return by_gram and self.gram_condition() > WORST_CONDITION

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.kept(self.base.root_multiply(u))

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.base.root_transpose(self._transposed(x))

    def kept(self, x: Tensor) -> Tensor:
        """`Π x`. With nothing free it is 0, and not rounding error that a large scale inflates."""
        return self.conditional(x) if self.equations.count < self.size else 0 * x

    @property
    def root_size(self) -> int:
        return self.base.root_size

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.kept(self.base.draw(count, generator))

    def solve(self, x: Tensor) -> Tensor:
        return self.base.solve(x)

    def whiten(self, x: Tensor) -> Tensor:
        return self.base.whiten(x)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.base.draw_precision(count, generator)

    def logdet(self) -> Tensor:
        total = self.base.logdet() + self.equations.gram.logdet() - self._gram.logdet()
        if self.base.flat is not None:  # what is left flat has unit density
            total = total - self.base.flat.log_volume
        return total if self._fit is None else total - self._fit.logdet

    def diagonal(self) -> Tensor:
        variances = self.base.diagonal()
        if self.base.as_diagonal() is not None:
            explained = variances.square() * self.equations.explained(self._gram)
            return self._without_cancellation((variances - explained).clamp_min(0), variances)
        return self._given_equations(variances, self._values)

    @property
    def _values(self) -> Sparse:
        """The rows that each read one value."""
        return Sparse.diagonal_matrix(self.rows.values.new_ones(self.size))

    def row_variances(self, rows: Sparse) -> Tensor:
        single = np.diff(rows.starts).max(initial=0) <= 1
        if single or rows.shape[0] <= self.equations.count:
            return super().row_variances(rows)
        return self._given_equations(self.base.row_variances(rows), rows)

    def _given_equations(self, variances: Tensor, rows: Sparse) -> Tensor:
        """The variances of these rows, from those under the base."""
        found = self._less_explained(variances, rows)
        if not self.rank:  # only flat directions are left, whose scale is arbitrary
            return found * (WORST_CONDITION * found >= variances)
        return checked(found, variances, rows, self._variances_of, self.equations.count)

    def _less_explained(self, variances: Tensor, rows: Sparse) -> Tensor:
        # `F⁻¹ = Fᵀ G⁻¹` for the factor F of G, so these are the rows of `F⁻¹ B C`.
        unit = identity(self.equations.count, self.device)
        for part in chunks(len(unit), max(self.size, len(variances))):
            weights = self._gram.solve(self._gram.times(unit[part]))
            explained = rows.times(self.base.multiply(self.rows.T.times(weights)))
            variances = variances - explained.square().sum(0)
        if self._fit is not None:
            variances = variances + rows.times(self._fit.directions).square().sum(0)
        return variances.clamp_min(0)

    def _without_cancellation(self, found: Tensor, given: Tensor) -> Tensor:
        """`found`, with sums of squares in place of the differences that lost their digits.

        A difference is off by about `EPS · given² / min(given)`. That matters where the equations
        explain nearly all of a huge variance, which fewer entries than equations can have.
        """
        if not self.size or not readable(found):
            return found
        least = given.detach().min()
        if given.detach().max() > HOPELESS_CONDITION * least:
            self._warn_if_imprecise()
        error = EPS * given.detach().square() / least
        lost = (found < NEARLY_EXPLAINED * given) & (error > _ACCURACY * found.maximum(least))
        return redone(found, lost, self._values, self._variances_of)

    def _variances_of(self, rows: Tensor) -> Tensor:
        """Of dense rows. Projecting again wins back the digits that G squares away."""
        projected = self._transposed(rows)
        if self.base.as_diagonal() is not None:
            return self.root_transpose(projected).square().sum(1)
        return (rows * self.kept(self.base.multiply(projected))).sum(1).clamp_min(0)

    def _warn_if_imprecise(self) -> None:
        """A pivot far below its diagonal entry of G is what is left of a cancellation."""
        if (
            self._row_scales.square().cpu().numpy() > HOPELESS_CONDITION * self._gram.pivots()
        ).any():
            message = f"these variances have few right digits, because {TOO_FAR_APART}"
            warnings.warn(message, NumericalWarning, stacklevel=2)

    @property
    def rank(self) -> int:
        return self.size - self.equations.count - (self.flat.count if self.flat else 0)

    @lazy
    @torch.no_grad()
    def range_eps(self) -> float:
        if self.base.as_diagonal() is None:  # correlations do not move the range
            return self._uncorrelated(self.scales()).range_eps
        scales, eps = self._row_scales, self.equations.eps
        if not len(scales) or not has_values(scales):
            return eps
        # One step of inverse iteration gives about 1 / λ_min of G scaled to a unit diagonal.
        probe = fixed_probes(1, len(scales), self.device) * scales
        _, inverse = extremes((self._gram.solve(probe) * scales).norm())
        return amplified(eps, self.equations.gain * inverse**0.5)

    def scales(self) -> Tensor:
        return self.base.scales()

    def _uncorrelated(self, scales: Tensor) -> "Conditioned":
        return Conditioned(Diagonal(scales.square(), self.size), self.equations)

    def range_rows(self, rows: Tensor, scales: Tensor) -> Tensor:
        if self.equations.count == self.size:
            return 0 * rows
        plain = self._uncorrelated(scales)
        return plain.root_transpose(plain._transposed(rows))  # twice, as in `_variances_of`

    def dense_root(self) -> Tensor:
        require_memory(6 * self.size**2, f"a dense root of order {self.size}", "draw samples")
        root = self.base.dense_root()
        root = root if root.ndim else root * identity(self.size, self.device)
        images = self.rows.times(root.mT)
        if self._seen is None:
            return root @ complement(images)
        # Some combinations of the equations fix the flat directions, and the rest act on the root.
        fitted, scales = self.rows.times(self._seen) / self._row_scales, self._row_scales
        basis, upper = torch.linalg.qr(fitted.mT)
        root = root - self._seen.mT @ solve_upper(upper, (images / scales @ basis).mT)
        root = root @ complement(images / scales @ complement(basis))
        # Flat directions that mix units fit the equations only roughly, so meet them again.
        return self.conditional(root.mT).mT

    def project(self, x: Tensor) -> Tensor:
        return self.equations.project(x)

    def project_dual(self, r: Tensor) -> Tensor:
        if self.base.as_diagonal() is None:
            return self.project(r)  # which the preconditioner expects, and which is far cheaper
        return self.base.solve(self.multiply(r))

    def sparse_form(self) -> SparseForm | None:
        form = self.base.sparse_form()
        return None if form is None else form._replace(equations=self.equations)

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        plain = self.base.as_diagonal() is not None or not self.rank
        whole = None if plain else self.base.preconditioner(data)
        if whole is None:
            return None
        # The solver projects what it passes, so one more projection makes this symmetric.
        return Preconditioner(functools.partial(_projected, self.equations, whole.multiply))


def _projected(
    equations: SparseEquations, multiply: Callable[[Tensor], Tensor], x: Tensor
) -> Tensor:
    return equations.project(multiply(x))
