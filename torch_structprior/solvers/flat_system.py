"""The system of the posterior precision for a prior with flat directions, matrix-free."""

import contextlib
import copy
import math
import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.conjugate_gradients import (
    Goal,
    Iterate,
    NotConvergedError,
    Stopping,
    conjugate_gradients,
    dot,
)
from .._dense.rounding import EPS, rank_bound
from .._dense.svd import svd
from .._plumbing.compat import has_values
from .._plumbing.lazy import unlocked_property
from .._plumbing.random import ROUGH_DRAWS, fixed_probes, seeded
from ..covariances.base import Preconditioner
from ..covariances.flat import Flat, SparseFlat
from .precision_system import (
    NAME,
    ROUNDING_MARGIN,
    SOLVES,
    TINY,
    CovarianceForm,
    DataTerm,
    PrecisionForm,
    Right,
)
from .problem import Gaussian, rough_units

_SEEN_PER_TOLERANCE = 100
# Rounds of `_unseen`. Each handles rows a tolerance smaller, so four pass float64's range.
_MOST_SCALES = 4
_LEAST_LENGTH = 0.1  # four probes have less than this along a direction once in 80,000 times
_LOST_IN_PROJECTING = 1e3  # of the tolerance, where a right side is itself the result of a solve


@torch.no_grad()
def _units_of_columns(data: DataTerm) -> Tensor | None:
    """Rough units in which the columns of `Σ^(-1/2) Φ` have like lengths."""
    lengths = data.column_sizes
    if lengths is None:
        lengths = data.total(data.draw(ROUGH_DRAWS, seeded())).norm(dim=0)
    return rough_units(1 / lengths.where(lengths > 0, lengths.amax().clamp_min(TINY)))


def _warn_of_rough_projections(stopping: Stopping) -> None:
    warnings.warn(
        f"{NAME} could not tell in {stopping.max_iterations} iterations which flat directions the "
        f"data determine, and judged that at the tolerance {stopping.tolerance:.0e}: do not trust "
        "the variances; raise max_iterations, or use a proper prior",
        NumericalWarning,
        stacklevel=2,
    )


class FlatForm(CovarianceForm):
    """For a prior with flat directions, where H may be singular.

    M is the prior with a finite variance along them: no less than its others, nor than what the
    data leave there. Then `M⁻¹ ≲ H` on the range of H, as for a proper prior. Lengths and
    projections are those of `x / units`.
    """

    guessed = True
    pins: Tensor | None = None  # orthonormal rows along which H is given the precision of M

    def __init__(self, prior: Gaussian, data: DataTerm, stopping: Stopping) -> None:
        covariance, flat = prior.covariance, prior.covariance.flat
        super().__init__(covariance, data, stopping)
        assert flat is not None
        self.flat: Flat = flat
        self.units: Tensor | float = 1.0
        units = prior.flat_units
        if units is None and not covariance.rank:  # a belief that is flat throughout states none
            units = _units_of_columns(data)
        if units is not None and isinstance(flat, SparseFlat):
            self.flat, self.units = flat.in_units(units), units
            self.stays_in_range = False
        # What is undetermined is a matter of rank, which a loose tolerance must not change.
        self.projecting = stopping._replace(tolerance=min(stopping.tolerance, Stopping().tolerance))
        with torch.no_grad():
            # What the structure may leave of whitened rows that it cancels.
            given = 0.0 if data.column_sizes is None else (data.column_sizes * self.units).norm()
            self._residue = rank_bound(0, data.tilt) * given
            self._probes = probes = fixed_probes(ROUGH_DRAWS, covariance.size, covariance.device)
            images = data.measure(probes * self.units)
            self.row_squares = [image.square().mean(0) for image in images]  # about |row|²
            pairs = zip(images, data.weights(images), strict=True)
            reach = torch.stack([dot(*pair) for pair in pairs]).sum() / probes.square().sum()
            self.left_by_data = 1 / reach.where(reach > 0, math.inf)
        if not has_values(probes):
            return
        try:
            self._find_undetermined()
        except NotConvergedError:
            if self.projecting == stopping:
                raise
            self.projecting = stopping
            self._find_undetermined()
            _warn_of_rough_projections(stopping)

    @property
    def cosine(self) -> float:
        """A row does not see a direction whose cosine with it is below this."""
        return max(_SEEN_PER_TOLERANCE * self.projecting.tolerance, 4 * self.data.tilt)

    @torch.no_grad()
    def _find_undetermined(self) -> None:
        error = max(self.projecting.tolerance, ROUNDING_MARGIN * self.data.eps, self.data.tilt)
        negligible = error**0.5
        missed, variance = self._unseen_however_thin(self._probes, negligible)
        self.clearly_undetermined = lost = missed.abs().amax(0) > negligible
        self.undetermined = missed * self.units if lost.any() else None
        self.left_by_data = self.left_by_data.clamp_min(variance)

    @unlocked_property
    @torch.no_grad()
    def variance(self) -> Tensor:
        """That of M along the flat directions."""
        inside = self._probes - self.flat.project(self._probes)
        spread = self.covariance.multiply(inside / self.units) / self.units
        others = (inside * spread).sum() / inside.square().sum().clamp_min(1.0)
        variance = others.maximum(self.left_by_data)
        return variance.where(variance > 0, 1.0)

    def _along(self, x: Tensor) -> Tensor:
        return self.flat.project(x / self.units) * self.units

    def _dual_along(self, r: Tensor) -> Tensor:
        """The transpose of `_along`."""
        return self.flat.project(r * self.units) / self.units

    def precondition(self, x: Tensor) -> Tensor:
        along = self._dual_along(x)
        spread = self.covariance.multiply(x - along)
        return spread - self._along(spread) + self.variance * self.units**2 * along

    def _unseen_however_thin(self, probes: Tensor, negligible: float) -> tuple[Tensor, float]:
        """`_unseen`, with directions that are spread too thinly to stand out in any one entry.

        The level of m entries has the share `1/√m` in each. Raised to the size of the probes, it
        outlasts a second projection, and error does not.
        """
        missed, variance = self._unseen(probes, self.cosine, negligible)
        thin = missed * (missed.abs().amax(0) <= negligible)
        if thin.norm() < _LEAST_LENGTH:
            return missed, variance
        peak = thin.abs().amax()
        raised, of_thin = self._unseen(thin / peak, self.cosine, negligible)
        lasts = peak * raised.norm() >= _LEAST_LENGTH
        return missed + raised * lasts, max(variance, of_thin)

    @torch.no_grad()
    def _unseen(self, x: Tensor, cosine: float, negligible: float = 0.0) -> tuple[Tensor, float]:
        """The projection on the null space of H: flat, and at most this cosine with each row.

        Each round subtracts `F⁺ F x`, where F is G restricted to the flat directions. What only
        the smaller rows see may be left to the next round. Also gives the largest variance `1 / F`
        of what was removed. x is in `units`.
        """
        size, variance = x.square().mean(1, keepdim=True).sqrt(), 0.0
        bound = max(cosine, ROUNDING_MARGIN * self.data.eps, 4 * self.data.tilt)
        x = self.flat.project(x)
        for _ in range(_MOST_SCALES):
            if (x.abs() <= negligible).all():
                break
            images = self.data.measure(x * self.units)
            pairs = zip(images, self.row_squares, strict=True)
            if all((image.square() <= (bound * size) ** 2 * row).all() for image, row in pairs):
                break
            right = Right(weights := self.data.weights(images))
            if (sum(map(dot, images, weights)) <= (self._residue * size) ** 2).all():
                break
            total = self._pull(images)
            goal = Goal(total.norm(dim=1, keepdim=True), self._rounding(right))
            if self.data.eps > EPS:
                step = self._least_squares(images, goal)
            else:
                step = conjugate_gradients(
                    lambda point: self._pull(self.data.measure(point.x * self.units)),
                    self.flat.project,
                    total,
                    self.projecting,
                    goal=goal._replace(eps=EPS),
                ).x
            variances = dot(step, step) / dot(step, total).abs().clamp_min(TINY)
            x, variance = self.flat.project(x - step), max(variance, float(variances.max()))
        return x, variance

    def _pull(self, values: list[Tensor]) -> Tensor:
        """`Φᵀ Σ⁻¹ v` along the flat directions, in `units`."""
        return self.flat.project(self.data.weighted(values) * self.units)

    def _least_squares(self, images: list[Tensor], goal: Goal) -> Tensor:
        """`F⁺ Φᵀ Σ⁻¹ images`, with the residual r kept among the measurements, as in CGLS.

        Rounding in Φᵀ then shrinks with r, and costs the condition number of Φ, not its square.
        Each vector holds the measurements and then the coordinates, where r is zero.
        """
        sizes = [image.shape[1] for image in images] + [self.covariance.size]

        def measured(point: Iterate) -> Tensor:
            x = point.x.split(sizes, 1)[-1]
            return torch.cat([*self.data.measure(x * self.units), torch.zeros_like(x)], 1)

        def descent(residual: Tensor) -> Tensor:
            pull = self._pull(list(residual.split(sizes, 1)[:-1]))
            return torch.cat([*self.data.weights(self.data.measure(pull * self.units)), pull], 1)

        right = torch.cat([*images, images[0].new_zeros(len(images[0]), sizes[-1])], 1)
        found = conjugate_gradients(measured, descent, right, self.projecting, goal=goal)
        return found.x.split(sizes, 1)[-1]

    def prior_term(self, point: Iterate) -> Tensor:
        term = point.dual - self._dual_along(point.dual)
        if self.pins is None:
            return term
        return term + (point.x / self.units) @ self.pins.mT @ self.pins / self.units / self.variance

    @torch.no_grad()
    def refined(self, right: Right) -> Iterate:
        """Rounding outside the range of H can make the iteration diverge, or stop short where
        it exceeds the tolerance. The null space is then pinned, at a solve for each flat direction.

        That is no jitter: `(H + c NᵀN)⁻¹` is a generalised inverse of H for any c > 0.
        """
        if self.undetermined is None or self.flat.count > SOLVES:
            return super().refined(right)
        if self.data.tilt < self.stopping.tolerance:
            with contextlib.suppress(NotConvergedError):
                return super().refined(right)
        regular = copy.copy(self)
        regular.pins, regular.undetermined = self._lost_in_units, None
        return self._without_drift(regular.refined(right))

    def _norm(self, point: Iterate) -> Tensor:
        return dot(*point).abs().sqrt()  # of the proper prior M

    def _floor(self, right: Right) -> Tensor:
        if self.undetermined is None:  # a floor would hide the directions that the data hardly see
            return super()._floor(right)
        return self._rounding(right) * self.variance.sqrt()

    def _rounding(self, right: Right) -> Tensor:
        # Rounding in `Φᵀ u` points anywhere, and has the squared length `eps² Σ uᵢ² |rowᵢ|²`.
        square = super()._floor(right)
        if right.weights is not None:
            for u, row_squares in zip(right.weights, self.row_squares, strict=True):
                square = square + (u.square() @ row_squares)[:, None]
        rounding = max(ROUNDING_MARGIN * EPS, 2 * self.data.eps, 2 * self.data.tilt)
        floor = rounding * square.sqrt()
        if right.weights is not None and self.undetermined is not None:
            pairs = zip(self.data.blocks, right.weights, strict=True)
            squares = torch.stack([dot(u, block.noise.multiply(u)) for block, u in pairs])
            floor = floor + self._residue * squares.sum(0).sqrt()
        if right.rest is not None and self.undetermined is not None:
            lost = max(_LOST_IN_PROJECTING * self.projecting.tolerance, rounding)
            floor = floor + lost * (right.rest * self.units).norm(dim=1, keepdim=True)
        return floor

    @unlocked_property
    def _lost_in_units(self) -> Tensor:
        """Orthonormal rows that span the null space of H, for `x / units`."""
        left, values, _ = svd(self._unseen(self.flat.basis(), 0.0)[0].mT)
        return left[:, values > 0.5].mT

    @unlocked_property
    def _lost(self) -> Tensor:
        """The same for x."""
        return torch.linalg.qr((self._lost_in_units * self.units).mT).Q.mT

    def _null_part(self, x: Tensor, cosine: float) -> Tensor:
        """The orthogonal projection on the null space of H."""
        # Through rounded products, `_unseen` errs in proportion to x, and a basis does not.
        rounded = self.data.eps > EPS and self.flat.count <= SOLVES
        if rounded or isinstance(self.units, Tensor):
            return x @ self._lost.mT @ self._lost
        return self._unseen(x, cosine)[0]

    def _without_drift(self, point: Iterate) -> Iterate:
        if self.undetermined is None:
            return point
        return point._replace(x=point.x - self._null_part(point.x, 0.0))

    def _prior_draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        draws = self.covariance.draw(count, generator)
        return draws - self._along(draws)

    def solve_any(self, right: Tensor) -> Tensor:
        return super().solve_any(right + (self._reached(right) - right).detach())

    @torch.no_grad()
    def _reached(self, right: Tensor) -> Tensor:
        if self.undetermined is None:
            return right
        part = right - self._null_part(right, self.cosine)
        if self.data.eps > EPS:  # what one pass leaves is large beside a small part
            part = part - self._null_part(part, self.cosine)
        # If only rounding error is left, it points anywhere.
        error = max(rank_bound(0), ROUNDING_MARGIN * self.data.eps)
        return part * (part.norm(dim=1) > error * right.norm(dim=1))[:, None]


class FlatPrecisionForm(PrecisionForm):
    """For data that determine all flat directions, which the prior's own norm would not count."""

    def __init__(self, general: FlatForm, inverse: Preconditioner) -> None:
        super().__init__(general.covariance, general.data, general.stopping, inverse)
        self.flat, self.units, self.variance = general.flat, general.units, general.variance

    def _norm(self, point: Iterate) -> Tensor:
        along = self.flat.project(point.x / self.units)
        return (super()._norm(point).square() + dot(along, along) / self.variance).sqrt()
