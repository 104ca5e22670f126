"""Posteriors over very large tensors."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_structprior as sp

from .measure import Result, benchmark, peak_gigabytes, race, require_close


@benchmark(complete=4000)
def complete(root: str, size: int) -> Result:
    torch.manual_seed(0)
    truth = sp.StructuredPrior(sp.hankel((size, size)), 100.0).double().sample()
    observed = truth.add_(torch.randn(size, size)).masked_fill_(
        torch.rand(size, size) < 0.5, np.nan
    )

    @torch.no_grad()
    def ours() -> tuple[torch.Tensor, torch.Tensor]:
        posterior = sp.complete(observed, sp.StructuredPrior(sp.hankel((size, size)), 100.0), 1.0)
        return posterior.mean, posterior.variance

    def lsqr() -> np.ndarray:
        values = observed.numpy()
        seen = ~np.isnan(values)
        labels = np.add(*np.nonzero(seen))
        weights = np.convolve(np.ones(size), np.ones(size)) ** -0.5
        design = scipy.sparse.csr_array((weights[labels], labels, np.arange(len(labels) + 1)))
        z = scipy.sparse.linalg.lsqr(design, values[seen], damp=0.1, atol=1e-6, btol=1e-6)[0]
        z = np.pad(z, (0, len(weights) - len(z))) * weights
        return scipy.linalg.hankel(z[:size], z[size - 1 :])

    ours()
    gigabytes = peak_gigabytes()
    (mine, (mean, _)), (theirs, expected) = race(ours, lsqr, rounds=3)
    require_close(mean, expected, 1e-2)  # what that tolerance leaves in the corners
    work = "complete a 4000×4000 Hankel matrix, with variances"
    return Result(
        work, mine, "`lsqr`, the mean alone", theirs, 1, gigabytes=gigabytes, most_gigabytes=2
    )


@benchmark(polynomial=2000)
def polynomial(root: str, count: int) -> Result:
    torch.manual_seed(0)
    u = torch.rand(count, 101, dtype=torch.float64) / 5
    design, prior = sp.OuterProducts([u] * 10), sp.StructuredPrior(sp.hankel((101,) * 10))
    y = prior.structure.reduce_outer([u] * 10) @ torch.randn(1001, dtype=torch.float64)
    ((seconds, posterior),) = race(lambda: prior.condition(design, y, 1e-6), rounds=1)
    require_close(posterior.predict(design).mean, y, 1e-3)
    work = "condition a Hankel tensor of 10²⁰ entries on 2,000 points"
    return Result(work, seconds, gigabytes=peak_gigabytes(), most_gigabytes=1)
