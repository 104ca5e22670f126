"""The rank of the dual solver's `S = Φ C Φᵀ + Σ`, where some rows have no noise."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._dense.exact import Dependence
from .._dense.linalg import identity, log_volume, solve_lower, split_spectrum, try_cholesky
from .._dense.rounding import EPS, HOPELESS_CONDITION, dependence_bound, rank_bound
from .._plumbing.compat import anywhere, extremes
from .._plumbing.limits import chunks
from .._sparse.equations import MET
from ..covariances import Covariance
from ..measurements.observations import ContradictionError, Observations, RowSizes
from .exact_rows import cancelled_scale, require_met, tilt, typical_scale
from .kernel import has_closed_kernel
from .problem import Gaussian

# The kernel matrix squares the rows, so it keeps only half of their digits.
_SQUARED_EPS = 2 * EPS**0.5
# A row has this much in the null space of S only if the others give it exactly.
_DEPENDENT = 1e-7


class ExactKernel:
    """S with each row over its `scale`, and orthonormal bases of its range and its `null` space."""

    def __init__(
        self, prior: Gaussian, data: Observations, marginal: Tensor, noise: Tensor
    ) -> None:
        self.prior, self.data = prior, data
        self.error = dependence_bound(marginal.shape, tilt(prior, data))
        self._norms, self.allowed = self._row_sizes()
        self.lengths = self._norms * typical_scale(prior)  # the deviations before any cancellation
        self.scale = scale = self._row_scales(marginal.detach().diagonal())
        unit = marginal / scale[:, None] / scale
        self.unit = (unit + unit.mT) / 2
        # S is symmetric, so its asymmetry shows the error of the products that gave it.
        _, self.asymmetry = extremes((unit - unit.mT).detach().norm())
        # A row with noise of its own is in no null vector, however small its eigenvalues are.
        exact = torch.cat([_may_be_exact(block.noise) for block in data.blocks])
        # Nor is a combination that has noise, so the noise counts as if it were large.
        shared = (noise / scale[:, None] / scale).detach() * (exact & exact[:, None])
        deciding = self.unit + shared / shared.diagonal().amax().clamp_min(EPS)
        deciding = deciding.where(exact & exact[:, None], identity(len(unit), unit.device))
        values, self.basis, self.null = split_spectrum(deciding, self._null_error(), floor=1.0)
        self.kept = values[self.null.shape[1] :]

    def _row_sizes(self) -> RowSizes:
        """Of all rows, and 0 for those with noise."""
        sizes = [
            b.sizes or RowSizes(b.residual.new_zeros(len(b.design)), torch.zeros_like(b.residual))
            for b in self.data.blocks
        ]
        return RowSizes(*map(torch.cat, zip(*sizes, strict=True)))

    def _row_scales(self, variances: Tensor) -> Tensor:
        """Scales that bring S to a unit diagonal, but keep its rounding error below its rank bound.

        The error of a row enters S squared. That of a product with a singular C does not, nor
        that of a closed form, whose terms are about as large as what it leaves of a typical row.
        """
        error = self.error**2 + 4 * MET * self.prior.covariance.singular
        if has_closed_kernel(self.prior, *(block.design for block in self.data.blocks)):
            error += rank_bound(0) * self.prior.structure.rank / self.prior.structure.size
        squares = variances.abs() + self.lengths.square() * error / rank_bound(len(variances))
        return squares.where(squares > 0, 1.0).sqrt()

    def _null_error(self) -> float:
        """The error of a zero eigenvalue of S. That of a regular C adds none, as `uᵀ Φ = 0`."""
        if self.prior.covariance.singular or any(b.design.eps > EPS for b in self.data.blocks):
            return max(EPS, self.asymmetry)
        # The products with a row that the structure nearly fixes still have the error of its terms.
        _, cancelled = extremes((self.lengths / self.scale).clamp_min(1))
        return max(EPS, min(self.asymmetry, rank_bound(self.data.rows) * cancelled))

    @property
    def weakest(self) -> float:
        """The least singular value of the rows that counts."""
        return extremes(self.kept[0])[0] ** 0.5 if len(self.kept) else 1.0

    def dependent(self) -> Tensor:
        """Which rows `(N,)` the others give exactly."""
        # The rows' error turns the null space, most towards those that are nearly given.
        gains = (self.basis / self.kept.sqrt()).norm(dim=1)
        turned = min(self.error, rank_bound(len(self.unit)) ** 0.5) * gains
        return self.null.norm(dim=1) > turned.clamp_min(_DEPENDENT)

    @torch.no_grad()
    def hides_rows(self, adjoint: Callable[[Tensor], Tensor]) -> bool:
        """Whether a null vector may have lost its variance to the prior's correlations alone."""
        covariance, least = self.prior.covariance, self.weakest**2
        if not self.null.numel() or covariance.as_diagonal() is not None or self.prior.two_scales():
            return False
        if least * HOPELESS_CONDITION < 1:  # no gap lies between the null space and the range
            return True
        error = self.error + rank_bound(len(self.null)) / least + _SQUARED_EPS
        allowed = error * (self.lengths / self.scale).amax()
        combinations = self.null.mT * (self.lengths > 0) / self.scale
        for part in chunks(len(combinations), covariance.size):
            rows = covariance.range_rows(adjoint(combinations[part]), covariance.scales())
            if rows is not None and anywhere(rows.norm(dim=1) > allowed):
                return True
        return False

    def require_met(self, residual: Tensor, hides_rows: bool) -> None:
        lengths, scale, variances = self.lengths, self.scale[:, None], self.unit.detach().diagonal()
        rounding = rank_bound(len(scale), self.asymmetry)
        # Squaring hides singular values up to √EPS, and what they add to the exact rows.
        right = residual.detach() / scale
        weights = (self.basis.mT @ right / self.kept[:, None]).norm(dim=0)
        hidden = _SQUARED_EPS * (right * (lengths > 0)[:, None]).norm(dim=0) + rounding * weights
        # A row of zeros has no unit, and nothing that squaring could hide.
        live = ((lengths > 0) | (variances != 0))[:, None]
        dependence = Dependence(self.scale, self.basis, self.weakest, self.error, live)
        allowed = self.allowed + hidden * scale * live
        fixed = self._norms * cancelled_scale(self.prior, self.data) * (variances <= rounding)
        try:
            require_met(self.data, dependence, residual, allowed, fixed)
        except ContradictionError as error:
            if not hides_rows:
                raise
            doubt = "solver='dual' cannot tell them apart under this prior, but solver='qr' may"
            raise ContradictionError(f"{error}. If they agree, then {doubt}") from None

    def factor(self) -> tuple[Tensor, Tensor] | None:
        """A Cholesky factor of S on its range and the log-determinant there, if there is one."""
        lower = try_cholesky(self.basis.mT @ self.unit @ self.basis)
        if lower is None:
            return None
        root = solve_lower(lower, self.basis.mT @ self.unit).mT
        error = max(self.error, rank_bound(0) / self.weakest) / self.weakest
        return lower, log_volume(root, self.scale, error)


def _may_be_exact(noise: Covariance) -> Tensor:
    """Which rows `(N,)` may be part of a combination that has no noise."""
    if noise.singular and noise.as_diagonal() is not None:
        return noise.diagonal() == 0
    return torch.full((noise.size,), noise.singular, device=noise.device)
