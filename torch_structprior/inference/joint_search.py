"""The search for the highest maximum of the evidence, where several scales are learned together."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from .._dense.rounding import EPS
from .._plumbing.scales import own_scales, scales_in
from ..solvers.repeated import FEW_UNKNOWNS, scan_pays
from .ascent import Point, ascend
from .joint_objective import JointObjective
from .optimise import Bounds, assign, flattened
from .parameters import source_of

_ASIDE, _OTHER_LENGTHS = -7.0, (-2.0, 2.0)  # how those move the log of a variance or a lengthscale
_REPEATS = 3  # up to so many, a season is too like a trend for that to make a second maximum
# Of a scan in the log of a variance. A peak can be near only while a step lowers the misfit.
_STRIDE, _SHORT_STRIDE, _FALL = 4.0, 1.0, 0.2
# The log of a signal-to-noise ratio from which the rows' rounding error makes peaks of its own.
_ROUNDING_SHOWS = -2 * math.log(16 * EPS)
_FAR = 7.0  # above the data's own scale, the log of a variance that may fit rounding error
_ENOUGH, _ENOUGH_IF_SMALL = 2e-3, 1e-5  # nats


def climb_to_highest(objective: JointObjective, bounds: dict[Tensor, Bounds], ratio: float) -> bool:
    """Leave the tensors at the best maximum that is found, and say if stiffness stopped it.

    `ratio` is about each variance's signal over the noise, where the logs of both are 0.
    """
    search = _Search(objective, bounds)
    unknowns, design = objective.observed.prior.space.rank, objective.observed.checked.design
    assert design is not None
    small = max(unknowns, objective.data.rows) <= FEW_UNKNOWNS
    scans = scan_pays(design.reads_entries, unknowns, objective.solver)
    for start in search.near_starts() if small else ():
        search.climb_from(start)
    if (stiff := search.stiff_start()) is not None:
        search.climb_from(stiff)
    if scans:
        search.scan(_ROUNDING_SHOWS - math.log(max(ratio, 1.0)))
    if small:
        search.settle()
    assign(search.tensors, search.best.place)
    return search.is_stiff


class _Search:
    """A place lists all that is learned. A scale is given by its indicator in that list."""

    def __init__(self, objective: JointObjective, bounds: dict[Tensor, Bounds]) -> None:
        self.objective, self.tensors = objective, list(bounds)
        self.limits = np.repeat(list(bounds.values()), [t.numel() for t in bounds], axis=0).T
        self.at = functools.partial(objective.point, self.tensors)
        scales = [(s.name, self._indicator(s.raw)) for s in scales_in(objective.modules)]
        self.variances = [own for name, own in scales if name != "lengthscale" and own.any()]
        self.lengthscales = [own for name, own in scales if name == "lengthscale" and own.any()]
        self.noise = self._indicator(objective.log_noise)
        self.usual = flattened(self.tensors).clip(*self.limits)
        self._keep(self._climbed(self.at(self.usual, strict=True)))
        if (risen := self._risen_by_rounding(self.usual, self.best.place)) is not None:
            self.limits[1, risen] = self.usual[risen]
            self._keep(self._climbed(self.at(self.usual, strict=True)))

    def _climbed(self, start: Point, enough: float = _ENOUGH) -> Point:
        return ascend(self.at, start, self.limits, enough)

    def _keep(self, end: Point) -> None:
        self.best, self.is_stiff = end, self.objective.is_stiff

    def _indicator(self, raw: Tensor | None) -> np.ndarray:
        return np.concatenate([np.full(t.numel(), float(t is raw)) for t in self.tensors])

    def climb_from(self, place: np.ndarray) -> None:
        start = self.at(place.clip(*self.limits))
        if start.height == -math.inf:
            return
        end = self._climbed(start)
        is_higher = end.height > self.best.height + _ENOUGH
        if is_higher and self._risen_by_rounding(self.best.place, end.place) is None:
            self._keep(end)

    def _risen_by_rounding(self, before: np.ndarray, after: np.ndarray) -> int | None:
        """The variance that has grown so far that the rounding of the rows fits the data."""
        rises = (after - self.usual) * np.sum(self.variances, 0)
        if rises.max() < _FAR:
            return None
        assign(self.tensors, before)
        earlier = self.objective.evaluated().solution.deviation
        assign(self.tensors, after)
        return int(rises.argmax()) if self.objective.fits_rounding(earlier) else None

    def settle(self) -> None:
        self._keep(self._climbed(self.at(self.best.place, strict=True), _ENOUGH_IF_SMALL))

    def stiff_start(self) -> np.ndarray | None:
        """A rough trend also explains a season, and then leaves it nothing. So the
        correlated parts with the most values start far below their best variance.
        """
        parts = self.objective.prior.parts
        learned = [(p, own) for p in parts if (own := self._indicator(own_scales(p)[0].raw)).any()]
        fewest = min((part.structure.rank for part, _ in learned), default=0)
        correlated = [(p.structure.rank, own) for p, own in learned if source_of(p) is not None]
        most = max((rank for rank, _ in correlated), default=0)
        if most <= _REPEATS * fewest:
            return None
        trends = np.any([own for rank, own in correlated if rank == most], axis=0)
        return np.where(trends, self.best.place + _ASIDE, self.usual)

    def near_starts(self) -> Iterator[np.ndarray]:
        """Each variance in turn starts far smaller, since the others or the noise may explain
        the same.
        """
        variances = self.variances + [self.noise] * self.objective.learns_noise
        yield from (self.usual + _ASIDE * own for own in variances)
        yield from (self.usual + step * own for own in self.lengthscales for step in _OTHER_LENGTHS)

    def scan(self, most: float) -> None:
        """Climb from the peaks above the best place, and do so again if that gives a new best."""
        # A column that needs two parts at once makes a peak only where they rise together.
        together = [np.sum(self.variances, 0)] if len(self.variances) > 1 else []
        for _ in self.variances:
            scanned, ways = self.best, self.variances + together
            for start in [peak for own in ways for peak in self._peaks_above(own, most)]:
                self.climb_from(start)
            if self.best is scanned:
                break

    def _peaks_above(self, variance: np.ndarray, most: float) -> list[np.ndarray]:
        """The peaks of the evidence as these variances rise, until a log over the noise is `most`.

        A column in small units counts only under a large variance, and makes a peak there.
        """
        objective, place = self.objective, self.best.place
        values = objective.rows * objective.data.outputs
        places, heights, last_misfit = [], [], math.inf
        while place[variance > 0].max() - place @ self.noise <= most:
            height = self.at(place).height if (place <= self.limits[1]).all() else -math.inf
            if height == -math.inf:
                heights.append(height)  # so a rise up to here counts as a peak
                break
            misfit, common = objective.misfit, 0.0
            if objective.learns_noise and misfit > 0:
                # The best common factor on all variances is the mean square misfit.
                common = math.log(misfit / values)
                height += (misfit - values * (1 + common)) / 2
            places.append(place + common * sum(self.variances, self.noise))
            heights.append(height)
            if not objective.learns_noise and height + misfit / 2 < self.best.height:
                break  # even a perfect fit would not pay for this much freedom
            stride = _SHORT_STRIDE if last_misfit - misfit > _FALL else _STRIDE
            place, last_misfit = place + stride * variance, misfit
        rises = np.diff([math.inf, *heights]) > _ENOUGH
        return [places[i] for i in np.flatnonzero(rises[:-1] & ~rises[1:])]
