import numpy as np
import pytest
import scipy.stats
import torch

import torch_structprior as sp
from tests.low_rank.problems import sines
from tests.oracle import close
from torch_structprior.low_rank.descent import stiffened
from torch_structprior.low_rank.matrices import TiedMatrix
from torch_structprior.low_rank.remainder import Remainder
from torch_structprior.low_rank.samples import Samples


@pytest.mark.parametrize(("noise", "rough"), [(None, False), (0.01, True)])
def test_the_remainder_is_a_gaussian_process_at_a_maximum_of_its_evidence(noise, rough):
    random, times = np.random.default_rng(0), np.arange(70)
    seen = (random.random(70) > 0.2) & (times < 64) | (times == 0) | (times == 63)
    wander = np.convolve(random.normal(size=76), np.hanning(7), "valid") / 5
    y = (3 * sines(70, random, 1) + wander + 0.1 * random.normal(size=70)) * seen
    samples = Samples(torch.tensor(y), torch.tensor(seen).double(), 0.0, seen.sum(), noise, 1e-10)
    tied = TiedMatrix(sp.hankel((35, 36)), torch.device("cpu"))
    point = stiffened(tied, samples, samples.means, 2)
    tangent = tied.tangent(point.frame)
    remainder = Remainder(tied, samples, point, tangent, rough)
    unit = samples.misfit(point.x) / samples.rows

    def covariances(log_noise, log_slack, log_rate, frequency, decay):
        lags = np.abs(times[:, None] - times)
        spans, envelope = np.exp(log_rate) * lags, np.exp(-decay * np.minimum(times / 63, 1))
        own = np.exp(-spans) * np.cos(frequency * lags) * np.outer(envelope, envelope)
        own *= 1 if rough else 1 + spans
        prior = own * unit * np.exp(log_slack) / own.diagonal()[seen].mean()
        prior += point.outputscale(unit) * (tangent @ tangent.mT).numpy()
        return prior, prior[seen][:, seen] + unit * np.exp(log_noise) * np.eye(seen.sum())

    def log_posterior(parameters):
        normal = scipy.stats.multivariate_normal(cov=covariances(*parameters)[1])
        return normal.logpdf(y[seen]) + parameters[0]

    best = remainder._parameters.numpy()
    prior, marginal = covariances(*best)
    gain, found = np.linalg.solve(marginal, prior[seen]).T, remainder.moments()
    close(found.mean, gain @ y[seen], 1e-7)
    close(found.covariance, prior - gain @ prior[seen], 1e-7)
    assert found.noise == pytest.approx(0.01, rel=1e-9 if noise else 1.0)
    for step in 0.1 * np.eye(5)[bool(noise) :]:
        assert (
            max(log_posterior(best + step), log_posterior(best - step)) < log_posterior(best) + 0.02
        )
