"""Smoothing a long series."""

import numpy as np
import torch

import torch_structprior as sp

from .measure import Result, benchmark, race, require_close


@benchmark(whittaker=100_000)
def whittaker(root: str, size: int) -> Result:
    from whittaker_eilers import WhittakerSmoother

    random, times = np.random.default_rng(0), np.arange(size)
    truth = np.sin(times / 300) + np.sin(times / 71) / 2
    seen = (random.random(size) > 0.2) & (times % 5000 < 4950)
    values = np.where(seen, truth + 0.3 * random.normal(size=size), np.nan)
    weights, filled = seen.astype(float).tolist(), np.nan_to_num(values).tolist()

    @torch.no_grad()
    def ours() -> tuple[torch.Tensor, torch.Tensor, float]:
        prior = sp.StructuredPrior(sp.unstructured((size,)), base_covariance=sp.RandomWalk(2))
        posterior = sp.complete(values, prior, learn=True)
        return posterior.mean, posterior.variance, float(posterior.noise / prior.outputscale)

    def peer() -> list[float]:
        smoother = WhittakerSmoother(1.0, 2, size, weights=weights)
        search = smoother.smooth_optimal(filled, break_serial_correlation=False)
        return search.get_optimal().get_smoothed()

    (mine, (mean, _, ratio)), (theirs, _) = race(ours, peer, rounds=3, median=True)
    require_close(mean, WhittakerSmoother(ratio, 2, size, weights=weights).smooth(filled), 1e-5)
    return Result(
        f"a random walk of order 2 over {size:,} values with gaps, learned, with exact variances",
        mine,
        "whittaker-eilers with its search for λ, the mean alone",
        theirs,
        1 / 2,
        note=f"λ = {ratio:.2g}, at which the two means agree",
    )
