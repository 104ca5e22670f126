"""What a user has measured, and its checked form for a prior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._checks.arrays import Array, as_tensor
from .._checks.labels import OUTPUTS, ROWS, Labels, agreeing, labels_of
from ..covariances.arguments import CovarianceLike
from ..measurements.checking import CheckedData, DesignLike
from ..measurements.grouping import group_entries
from ..measurements.likelihood import Likelihood, checked_counts
from ..measurements.observations import Observations
from ..solvers.choice import Costs, direct_solver, seconds_for_exactness
from ..solvers.costs import INSTANT
from ..solvers.observing import observe
from ..solvers.problem import Gaussian
from .laplace import CountData, CountedRows

NoiseLike: TypeAlias = CovarianceLike | Likelihood
Form = Callable[[], Gaussian]  # a prior at its present numbers, in one choice of coordinates


@dataclass(frozen=True)
class Experiment:
    """The arguments of `condition`, with what is known of their form."""

    design: DesignLike
    y: Array
    noise: NoiseLike
    dtype: torch.dtype  # of the results, unless the data have one
    labels: Labels = ()
    table: Tensor | None = None  # with NaN where nothing was seen, if y is the rest of it
    result_dtype: torch.dtype | None = None  # whatever the data's

    @property
    def seen(self) -> Tensor | None:
        return None if self.table is None else self.table == self.table

    def observed(self, form: Form, anchored: bool = False) -> "Observed":
        """About the prior's mean, or about its anchor if `anchored`."""
        prior, likelihood = form(), self.noise
        if not isinstance(likelihood, Likelihood):
            return Observed(form, prior, self._checked(prior, self.noise, self.labels, anchored))
        labels = self.labels
        if self.table is None:
            y, name = as_tensor(self.y, "y").to(prior.device), "y"
            own = labels_of(likelihood.given, likelihood._size_name, ROWS, OUTPUTS)
            labels = agreeing(labels, own)
        else:
            y, name = self.table, "observed"
        counts = checked_counts(likelihood, y, name, self.seen)
        unit = torch.ones_like(y, dtype=torch.float64).flatten()[: len(counts.y)]
        checked = self._checked(prior, 1.0, labels, anchored)
        if checked.multi_output:
            raise ValueError(
                f"y has {checked.data.outputs} outputs, but counts have no covariance in common; "
                f"with {likelihood}, condition on each column alone"
            )
        if not counts.sizes.all():
            weightless = unit.where(counts.sizes > 0, math.inf)
            checked = self._checked(prior, weightless, labels, anchored)
            counts = counts.take(counts.sizes > 0)
        assert checked.design is not None
        origin, ((design, *_),) = prior.anchor if anchored else prior.mean, checked.data.blocks
        rows = CountedRows(
            design.copy(), 0.0 if origin is None else checked.design.times(origin), counts
        )
        return Observed(form, prior, checked, CountData((rows,), replace(checked.data, blocks=())))

    def _checked(
        self, prior: Gaussian, noise: CovarianceLike, labels: Labels, anchored: bool
    ) -> CheckedData:
        found = observe(prior, self.design, self.y, noise, self.dtype, labels, anchored, self.seen)
        return found._replace(dtype=self.result_dtype or found.dtype)


class Observed(NamedTuple):
    form: Form
    prior: Gaussian
    checked: CheckedData  # for counts, with a noise of 1
    counts: CountData | None = None

    def gaussian_data(self) -> Observations:
        """Grouped. For counts they are like those of Newton's first step."""
        counts, data = self.counts, self.checked.data
        if counts is not None:  # whose weights may start equal, but will not stay so
            eta = counts.estimate()
            data = counts.working(eta + torch.linspace(0, 1, len(eta), device=eta.device) / 8)
        return group_entries(self.prior.space, data)


def in_best_form(
    forms: Sequence[Form],
    experiment: Experiment,
    solver: str,
    anchored: bool = False,
    patience: Callable[[Costs], float] = seconds_for_exactness,
) -> Observed:
    """The first form, unless the solver is the sparse one, which needs the last.

    `patience` gives the seconds up to which that is preferred to iterating in the first.
    """
    if solver == "sparse":
        return experiment.observed(forms[-1], anchored)
    first = experiment.observed(forms[0], anchored)
    if len(forms) == 1 or solver != "auto":
        return first
    costs = Costs(first.prior, first.gaussian_data())
    seconds = costs.seconds(direct_solver(costs))
    if seconds < INSTANT or direct_solver(costs) == "entries":
        return first
    last = experiment.observed(forms[-1], anchored)
    other = Costs(last.prior, last.gaussian_data())
    if other.obstacle("sparse"):
        return first
    allowed = seconds if costs.obstacle("iterative") else min(seconds, patience(costs))
    return last if other.seconds("sparse") < allowed else first
