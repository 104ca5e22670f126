"""A prior or a posterior within bounds."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._checks.arrays import Array, Shape, ShapeLike, as_numpy, float_dtype
from .._checks.labels import OUTPUTS, agreeing, held_labels, labels_of, table_labels
from .._dense.conjugate_gradients import NotConvergedError
from .._dense.rounding import EPS, agreement_bound, precision, rank_bound
from .._plumbing.compat import no_autocast
from .._plumbing.limits import TooLargeError
from .._plumbing.random import standard_normal
from ..bounds.box import Box, ConflictError, box_in, plain_conflict
from ..bounds.draws import draw
from ..bounds.interior import Polytope, with_interior
from ..bounds.least_distance import nearest_point, walls_of
from ..bounds.mode import mode, within_rounding
from ..bounds.tied_covariance import TiedCovariance, fixed_sizes, value_units
from ..solvers.base import Solution
from ..solvers.problem import Gaussian
from ..structures.base import precision_of
from ..structures.checks import require_entries
from .sampling import as_sample_shape

T = TypeVar("T")

_HOST = torch.device("cpu")
_MOST_SAMPLED = 4096  # free values, at which each of the sampler's factorisations takes seconds
# An entry this near to a bound, relative to the entries, lies on it: some 100 times the margin
# by which bounds are widened against rounding.
_TOUCHING = 2048 * EPS


class Bounded:
    """A Gaussian over W, given that `lower ≤ W ≤ upper`. `bounded` makes one.

    Its results are shaped like the Gaussian's mean, and carry no gradients.
    """

    @torch.no_grad()
    def __init__(
        self,
        prior: Gaussian,
        solution: Solution | None,
        lower: Array | None,
        upper: Array | None,
        dtype: torch.dtype,
        multi_output: bool = False,
    ) -> None:
        self._structure, self._dtype = prior.structure, dtype
        outputs, shape = 1 if solution is None else solution.data.outputs, prior.structure.shape
        require_entries(prior.structure, 4 * outputs)
        self._shape = (outputs, *shape) if multi_output else tuple(shape)
        self._lower = _checked(lower, "lower", -math.inf, shape, self._shape).reshape(outputs, -1)
        self._upper = _checked(upper, "upper", math.inf, shape, self._shape).reshape(outputs, -1)
        _require_ordered(self._lower.reshape(self._shape), self._upper.reshape(self._shape))

        zeros = torch.zeros(1, prior.space.rank, dtype=torch.float64, device=prior.device)
        means = prior.tensors(zeros if solution is None else solution.deviation, torch.float64)
        self._means = means.flatten(1).cpu().numpy()
        self._covariance = TiedCovariance(prior, solution, value_units(prior, means.flatten(1)))
        given = (precision(kind) for kind in (dtype, float_dtype(lower), float_dtype(upper)))
        self._eps = max(prior.structure.eps, *given)

    def __repr__(self) -> str:
        lower, upper = (np.isfinite(side).sum() for side in (self._lower, self._upper))
        return f"Bounded({self._structure}, {lower} lower and {upper} upper bounds)"

    @property
    def mode(self) -> Tensor:
        """The most probable W within the bounds and the structure."""
        return self._tensors(self._modes)

    @torch.no_grad()
    def sample(
        self, sample_shape: ShapeLike = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws `(*sample_shape, *mode.shape)`, for up to 4096 free values.

        They come from Markov chains, at a spacing that is measured to make them independent. A
        `NumericalWarning` tells if none does. Each call warms up anew, so ask for all at once.
        """
        outputs, covariance = len(self._means), self._covariance
        shape = as_sample_shape(sample_shape, self._structure, outputs)
        size = max(covariance.free_values, covariance.prior.space.rank / 2)
        if size > _MOST_SAMPLED or not covariance.has_root:
            raise TooLargeError(
                f"sample takes up to {_MOST_SAMPLED} free values, among {2 * _MOST_SAMPLED} that "
                f"are not tied or fixed, and a dense root that fits in memory, but here are "
                f"{covariance.free_values} among {covariance.ties.rank}; use mode, or a "
                "smaller problem"
            )

        def normal(count: int, size: int) -> np.ndarray:
            return standard_normal(count, size, _HOST, generator).numpy()

        count = math.prod(shape)
        x = np.empty((count, outputs, covariance.ties.rank))
        for output in range(outputs if count else 0):
            points, correlation = draw(self._solved(self._polytope, output), count, normal)
            x[:, output] = points @ covariance.root.T
            if correlation is not None:
                warnings.warn(
                    f"the chains within these bounds mix poorly: successive draws have a "
                    f"correlation of {correlation:.2f}, and may not cover the distribution; draw "
                    "more than you need, or leave out bounds that others imply",
                    NumericalWarning,
                    stacklevel=3,
                )
        return self._tensors(x.reshape(*shape, *x.shape[1:]))

    @functools.cached_property
    def _modes(self) -> np.ndarray:
        outputs = range(len(self._means))
        return np.stack([self._solved(functools.partial(self._mode, c), c) for c in outputs])

    def _mode(self, output: int, box: Box) -> np.ndarray:
        covariance = self._covariance
        x, prior = mode(covariance, output, box), covariance.prior
        eps = max(prior.covariance.range_eps, precision_of(prior.structure).basis)
        eps = max(eps, covariance.support_eps)
        size = np.abs(x / box.unit).max(initial=0)
        if size * rank_bound(0, 4 * eps) > box.scale > 0:
            raise ValueError(
                f"lower and upper can be met only by values {size / box.scale:.0e} times as large "
                "as they are, at which the equations are lost in their own rounding; widen the "
                "bounds, or give the equations in float64"
            )
        return x

    def _polytope(self, box: Box) -> Polytope:
        walls = walls_of(self._covariance.root, box)
        point = nearest_point(walls, box.scale)
        return with_interior(walls, point, _TOUCHING * box.scale + 4 * box.margin)

    def _solved(self, method: Callable[[Box], T], output: int) -> T:
        """`method` on one output's box, with its failures in the user's terms."""
        try:
            return self._within_rounding(method, self._covariance, output)
        except ConflictError as conflict:
            gap = self._in_given_units(conflict.gap, output)
            which = f" for output {output}" if len(self._means) > 1 else ""
            raise ValueError(
                f"lower and upper cannot be met{which}: every tensor that {self._structure}, the "
                f"covariance and any exact measurements allow misses them by {gap:.3g} "
                "or more; widen the bounds, or allow some slack and noise"
            ) from None
        except NotConvergedError as error:
            raise NotConvergedError(
                f"lower and upper are too hard to solve for: {error}; widen bounds that leave "
                "almost no room, or use more noise or variances that differ less"
            ) from None

    def _within_rounding(
        self, method: Callable[[Box], T], covariance: TiedCovariance, output: int
    ) -> T:
        ties, mean = covariance.ties, self._means[output]
        lower, upper = self._lower[output] - mean, self._upper[output] - mean
        bound = agreement_bound(self._eps)
        if (np.maximum(lower, -upper) > bound * fixed_sizes(covariance.prior, mean)).any():
            bound = 0.0  # a conflict in a small entry's own unit is not the rounding of large ones
        if covariance.rescaled:
            # A fixed entry has no variance to give it a unit, so its own size serves.
            labels, least = ties.labelling().labels, covariance.units.min()
            own = np.clip(np.abs(mean) / (np.abs(mean).max() or 1.0), least, 1.0)
            units = np.where(labels < ties.rank, np.append(covariance.units, 1.0)[labels], own)
            lower, upper, mean = lower / units, upper / units, mean / units
        scale = float(max(np.abs(mean).max(), lower.max(), -upper.min()))
        box = box_in(ties, lower, upper, scale)
        gap = plain_conflict(ties, box, lower, upper)
        with torch.no_grad(), no_autocast(covariance.device):
            return within_rounding(method, box, gap, bound * scale)

    def _in_given_units(self, gap: float, output: int) -> float:
        """A gap that the bounds are surely missed by, from one in the values' own units."""
        if not self._covariance.rescaled:
            return gap
        plain = TiedCovariance(self._covariance.prior, self._covariance.solution)
        try:
            with contextlib.suppress(NotConvergedError):
                self._within_rounding(functools.partial(mode, plain, output), plain, output)
        except ConflictError as conflict:
            return conflict.gap
        return gap * self._covariance.units.min()

    def _tensors(self, x: np.ndarray) -> Tensor:
        """From deviations `(..., outputs, m)`. Clipping takes away only rounding error."""
        covariance = self._covariance
        w = covariance.ties.expand_flat(
            torch.tensor(x * covariance.units, device=covariance.device)
        )
        w = (w + torch.as_tensor(self._means, device=covariance.device)).to(self._dtype)
        lower, upper = _rounded_inwards(self._lower, self._upper, self._dtype)
        w = w.clamp(lower.to(covariance.device), upper.to(covariance.device))
        return w.reshape(*x.shape[:-2], *self._shape)


def require_bound_labels(
    gaussian: object, lower: Array | None, upper: Array | None, shape: Shape
) -> None:
    """Refuse bounds whose labels are in another order than the prior's or the posterior's."""
    labels = held_labels(gaussian)
    for name, bound in (("lower", lower), ("upper", upper)):
        has_outputs = len(getattr(bound, "shape", ())) > len(shape)
        outputs = labels_of(bound, name, OUTPUTS) if has_outputs else ()
        labels = agreeing(labels, table_labels(bound, name, shape), outputs)


def _checked(bound: Array | None, name: str, none: float, shape: Shape, full: Shape) -> np.ndarray:
    """A float64 copy of the bound, broadcast to the `full` shape."""
    values = np.array(none if bound is None else as_numpy(bound, name), np.float64)
    if values.shape not in ((), shape, full):
        shapes = f"{tuple(shape)}" + ("" if full == shape else f" or {full}")
        raise ValueError(f"{name} has shape {values.shape}, but must be a number or {shapes}")
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN; use {none} for an entry that has no bound")
    if (values == -none).any():
        raise ValueError(f"{name} holds {-none}, which no value meets; use {none} for no bound")
    return np.broadcast_to(values, full)


def _require_ordered(lower: np.ndarray, upper: np.ndarray) -> None:
    if (lower > upper).any():
        where = tuple(np.argwhere(lower > upper)[0].tolist())
        raise ValueError(
            f"lower is {lower[where]} at index {where}, above upper, which is {upper[where]}; "
            "swap them, or make them equal to fix the entry"
        )


def _rounded_inwards(
    lower: np.ndarray, upper: np.ndarray, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The bounds in `dtype`, within the given ones wherever it has a number between them."""
    exact_low, exact_high = torch.tensor(lower), torch.tensor(upper)
    low, high = exact_low.to(dtype), exact_high.to(dtype)
    inner_low = low.where(low >= exact_low, low.nextafter(torch.full_like(low, math.inf)))
    inner_high = high.where(high <= exact_high, high.nextafter(torch.full_like(high, -math.inf)))
    ordered = inner_low <= inner_high
    return inner_low.where(ordered, low), inner_high.where(ordered, high)
