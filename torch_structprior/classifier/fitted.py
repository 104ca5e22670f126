"""What follows from a prior and sufficient statistics, each part computed when first needed."""

import torch
from torch import Tensor

from .._checks.labels import Labels
from .._dense.products import times_upper
from .._plumbing.compat import no_autocast
from .._plumbing.lazy import lazy
from .._plumbing.module import evaluating
from ..covariances.diagonal import Diagonal
from ..inference.parameters import snapshot
from ..inference.posterior import Posterior
from ..inference.prediction import undetermined_rows
from ..inference.prior import StructuredPrior
from ..measurements.checking import CheckedData
from ..solvers.cholesky import Cholesky
from ..solvers.problem import Gaussian
from .calibration import fit_sharpness, held_out_scores, held_out_scores_of_all
from .statistics import SufficientStatistics


class Fitted:
    """The posterior of a classifier's weights, and the calibration of its scores."""

    grad_enabled = False  # for `lazy`

    def __init__(
        self, prior: StructuredPrior, statistics: SufficientStatistics, noise: Tensor
    ) -> None:
        self.prior, self.statistics, self.noise = prior, statistics, noise
        self._roots: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    @lazy
    def _gaussian(self) -> Gaussian:
        device = self.statistics.device
        with no_autocast(device), evaluating(self.prior) as evaluated:  # a kernel may have dropout
            return snapshot(evaluated, device).gaussian()

    @lazy
    def solution(self) -> Cholesky:
        prior, device = self._gaussian, self.statistics.device
        with no_autocast(device):
            data = prior.centred(self.statistics.observations(prior.space.rank))
            return Cholesky(prior, data.scaled(self.noise.to(device)))

    @lazy
    def held_out_scores(self) -> Tensor:
        return held_out_scores(self.solution, self.statistics, float(self.noise))

    def trial_scores(self) -> Tensor:
        """`held_out_scores`, without the solution if far fewer samples than weights allow that."""
        prior, statistics = self._gaussian, self.statistics
        samples = statistics.inputs.samples
        if prior.proper and samples == len(statistics.subsample.rows) < prior.space.rank / 2:
            with no_autocast(statistics.device):
                return held_out_scores_of_all(prior, statistics, float(self.noise))
        return self.held_out_scores

    @lazy
    def sharpness(self) -> float:
        """The factor on the scores before their softmax: an inverse temperature."""
        return fit_sharpness(self.held_out_scores, self.statistics.subsample.targets)

    def weights(self) -> Tensor:
        """The posterior mean `(C, n)`, in float64."""
        return self.solution.prior.tensors(self.solution.deviation, torch.float64).flatten(1)

    def posterior(self, dtype: torch.dtype, labels: Labels = ()) -> Posterior:
        """With results in `dtype`, or in float64 if the features were."""
        inputs = self.statistics.inputs
        dtype = torch.float64 if inputs.is_float64 else dtype
        noise = Diagonal(self.noise, inputs.samples)
        measurements = CheckedData(self.solution.data, dtype, True, noise, inputs.samples, labels)
        return Posterior(self.solution, measurements)

    def variances(self, features: Tensor) -> Tensor:
        """`|Sᵀ Vᵀ φ|²` `(N,)`, with `S Sᵀ` the posterior covariance in the solver's coordinates.

        It is inf where the data leave it undetermined, and NaN for bad input.
        """
        solution, key = self.solution, (features.dtype, features.device)
        if key not in self._roots:
            self._roots[key] = solution.dense_root().to(features)
        root = self._roots[key]
        rows = solution.space.reduce_flat(features)
        is_triangular = solution.transform.ndim == 0
        bands = times_upper(rows, root) if is_triangular else [rows @ root]
        norms = [torch.linalg.vector_norm(band, dim=1) for band in bands]
        result = torch.stack(norms).square().sum(0)
        result = result.where(result.isfinite(), torch.nan)
        if solution.undetermined is None:
            return result
        undetermined = undetermined_rows(solution, rows.to(solution.undetermined.device))
        return result.masked_fill(undetermined.to(result.device), torch.inf)
