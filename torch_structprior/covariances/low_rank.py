"""A covariance plus a few shared factors."""

import torch
from torch import Tensor

from .._dense.linalg import (
    condition_number,
    gram_factor,
    identity,
    log_diagonal,
    on_columns,
    solve_factored,
    solve_lower,
    solve_upper,
    try_cholesky,
)
from .._dense.rounding import count_above
from .._plumbing.compat import anywhere, is_differentiated, readable
from .._plumbing.lazy import lazy
from .base import Covariance

# The least singular value of unit rows whose Gram matrix still leaves ten digits.
_CLEARLY_INDEPENDENT = 1e-3

# Up to this condition number Cholesky keeps 13 digits, and QR would double the time of a fit.
_WELL_CONDITIONED = 1e3


def capacitance_factor(white: Tensor) -> Tensor:
    """The Cholesky factor of `I + white whiteᵀ`, for `(r, n)`."""
    unit = identity(len(white), white.device)
    lower = try_cholesky(unit + white @ white.mT) if readable(white) else None
    if lower is not None and condition_number(lower) <= _WELL_CONDITIONED:
        return lower
    return gram_factor(torch.cat([white.mT, unit]))


class LowRankUpdate(Covariance):
    """`B + U Uᵀ`, for U `(size, r)` within the range of the covariance B.

    By Woodbury's identity, with `M = I + Uᵀ B⁻¹ U`, its inverse is `B⁻¹ - B⁻¹ U M⁻¹ Uᵀ B⁻¹` and
    its determinant `det B · det M`.
    """

    def __init__(self, base: Covariance, factors: Tensor, scales: Tensor | None = None) -> None:
        """`scales` are those of U's rows, if they are what is left of larger ones."""
        self.base, self.factors = base, factors
        self._factor_scales = factors.detach().norm(dim=1) if scales is None else scales
        self.size, self.device = base.size, base.device
        self.grad_enabled = torch.is_grad_enabled()

    @lazy
    def _solved(self) -> Tensor:
        """`Uᵀ B⁻¹`, `(r, size)`."""
        return self.base.solve(self.factors.mT)

    @lazy
    def _lower(self) -> Tensor:
        """The Cholesky factor of M."""
        return capacitance_factor(self.base.whiten(self.factors.mT))

    def multiply(self, x: Tensor) -> Tensor:
        return self.base.multiply(x) + x @ self.factors @ self.factors.mT

    def root_multiply(self, u: Tensor) -> Tensor:
        own, shared = u.split([self.base.root_size, self.factors.shape[1]], -1)
        return self.base.root_multiply(own) + shared @ self.factors.mT

    def root_transpose(self, x: Tensor) -> Tensor:
        return torch.cat([self.base.root_transpose(x), x @ self.factors], -1)

    @property
    def root_size(self) -> int:
        return self.base.root_size + self.factors.shape[1]

    def _weights(self, x: Tensor) -> Tensor:
        """The most probable a in `x = U a + e`."""
        return on_columns(solve_factored, self._lower, x @ self._solved.mT)

    def solve(self, x: Tensor) -> Tensor:
        return self.base.solve(x) - self._weights(x) @ self._solved

    def whiten(self, x: Tensor) -> Tensor:
        # Large factors would magnify the rounding error of `solve`.
        weights = self._weights(x)
        return torch.cat([self.base.whiten(x - weights @ self.factors.mT), weights], -1)

    def logdet(self) -> Tensor:
        return self.base.logdet() + 2 * log_diagonal(self._lower)

    def diagonal(self) -> Tensor:
        return self.base.diagonal() + self.factors.square().sum(1)

    @property
    def rank(self) -> int:
        return self.base.rank

    @property
    def range_eps(self) -> float:
        return self.base.range_eps

    def scales(self) -> Tensor:
        return self.base.scales().hypot(self._factor_scales)

    def project(self, x: Tensor) -> Tensor:
        return self.base.project(x)

    def project_dual(self, r: Tensor) -> Tensor:
        return self.base.project_dual(r)

    def range_rows(self, rows: Tensor, scales: Tensor) -> Tensor | None:
        return self.base.range_rows(rows, scales)

    def null_part(self, x: Tensor) -> Tensor:
        return self.base.null_part(x)


class ExactFactors(Covariance):
    """`D + U Uᵀ`, where the diagonal D is 0 at entries Z whose rows of U are independent.

    Those entries show some factors exactly. With `U_Zᵀ = Q R`, they give the white `a = R⁻ᵀ x_Z`,
    and the rest `x - U Q a` has the covariance `D + U (I - Q Qᵀ) Uᵀ`, which is 0 on Z.
    """

    def __init__(self, whole: LowRankUpdate, exact: Tensor) -> None:
        """`whole` serves for products only, and `exact` is the mask of Z."""
        self.whole, self.exact, self.index = whole, exact, exact.nonzero()[:, 0]
        self.size, self.device = whole.size, whole.device
        basis, self.upper = torch.linalg.qr(whole.factors[self.index].mT)
        self.shown = whole.factors @ basis
        hidden = (whole.factors - self.shown @ basis.mT) * ~exact[:, None]
        self.rest = LowRankUpdate(whole.base, hidden)

    def multiply(self, x: Tensor) -> Tensor:
        return self.whole.multiply(x)

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.whole.root_multiply(u)

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.whole.root_transpose(x)

    @property
    def root_size(self) -> int:
        return self.whole.root_size

    def solve(self, x: Tensor) -> Tensor:
        white = on_columns(solve_lower, self.upper.mT, x[..., self.index])
        others = self.rest.solve(x - white @ self.shown.mT)
        own = on_columns(solve_upper, self.upper, white - others @ self.shown)
        return others.index_add(-1, self.index, own)

    def logdet(self) -> Tensor:
        return self.rest.logdet() + self.upper.diagonal().square().log().sum()

    def diagonal(self) -> Tensor:
        return self.whole.diagonal()

    @property
    def rank(self) -> int:
        return self.rest.rank + len(self.index)

    def project(self, x: Tensor) -> Tensor:
        return x.where(self.exact, self.rest.project(x))


def _only_shared(variances: Tensor, factors: Tensor) -> Tensor:
    """Which entries vary with the factors, and have no variance of their own."""
    return (variances == 0) & (factors != 0).any(1)


def stays_low_rank(variances: Tensor, factors: Tensor) -> bool:
    """Whether `with_factors` can hold `diag(variances) + U Uᵀ`, and its derivatives."""
    if not anywhere(variances == 0):
        return True
    if not (readable(variances) and readable(factors)):
        return False
    rows = factors.detach()[_only_shared(variances, factors)]
    if is_differentiated(factors) and len(rows) < (variances == 0).sum():
        return False  # a change in a row of zeros would turn the range
    unit = rows / rows.norm(dim=1, keepdim=True)
    return count_above(torch.linalg.svdvals(unit), _CLEARLY_INDEPENDENT) == len(rows)


def with_factors(base: Covariance, factors: Tensor) -> Covariance:
    """`base + U Uᵀ`, for a diagonal base and factors that `stays_low_rank`."""
    whole = LowRankUpdate(base, factors)
    if base.singular and anywhere(exact := _only_shared(base.diagonal(), factors)):
        return ExactFactors(whole, exact)
    return whole
