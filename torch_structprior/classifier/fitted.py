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
from .calibration import fit_sharpness, held_out_scores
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
    def solution(self) -> Cholesky:
        device = self.statistics.device
        with no_autocast(device), evaluating(self.prior) as evaluated:  # a kernel may have dropout
            prior = snapshot(evaluated, device).gaussian()
            data = prior.centred(self.statistics.observations(prior.space.rank))
            return Cholesky(prior, data.scaled(self.noise.to(device)))

    @lazy
    def held_out_scores(self) -> Tensor:
        return held_out_scores(self.solution, self.statistics, float(self.noise))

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
