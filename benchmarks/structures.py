"""Building, sampling and projecting on large structures."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

import torch_structprior as sp

from .measure import Result, benchmark, peak_gigabytes, race, require_close


@benchmark(project_hankel="hankel", project_toeplitz="toeplitz", project_circulant="circulant")
def project(root: str, name: str) -> Result:
    i, j = np.indices((2000, 2000)).reshape(2, -1)
    labels = {"hankel": i + j, "toeplitz": j - i + 1999, "circulant": (j - i) % 2000}[name]
    weights = (np.bincount(labels)[labels] ** -0.5).astype(np.float32)
    V = scipy.sparse.csr_matrix((weights, (np.arange(len(labels)), labels)))
    transposed, W, s = V.T.tocsr(), torch.randn(2000, 2000), getattr(sp, name)((2000, 2000))
    w, spare = W.numpy().ravel(), torch.empty_like(W)
    (ours, found), (copy, _), (one, expected), (other, _) = race(
        lambda: s.project(W),
        lambda: spare.copy_(W),
        lambda: V @ (V.T @ w),
        lambda: V @ (transposed @ w),
    )
    require_close(found.flatten(), expected, 1e-4)
    return Result(
        f"project 2000×2000 on {name}", ours, "`scipy.sparse`", min(one, other), 3, copy / ours
    )


def _margins() -> sp.Structure:
    table = torch.rand(1000, 1000, dtype=torch.float64)
    return sp.known_sums(table.shape, 0, table.sum(0)) & sp.known_sums(table.shape, 1, table.sum(1))


def _band() -> sp.Structure:
    shape = (2000, 2000)
    return sp.symmetric(shape) & sp.toeplitz(shape) & sp.banded(shape, 10, 10)


@benchmark(
    triangular=("triangular 20⁵", lambda: sp.triangular((20,) * 5)),
    sums=("`known_sums` on 10⁷ entries", lambda: sp.known_sums((1000, 100, 100), -1)),
    margins=("a 1000×1000 table with both margins", _margins),
    band=("symmetric & toeplitz & banded, 2000×2000", _band),
    constraints=(
        "10 dense constraints on 10⁶ entries",
        lambda: sp.constrained((1000, 1000), torch.randn(10, 10**6).double(), torch.ones(10)),
    ),
)
def build(root: str, case: tuple[str, Callable[[], sp.Structure]]) -> Result:
    ((seconds, W),) = race(lambda: sp.StructuredPrior(case[1]()).sample(), rounds=3)
    gigabytes = peak_gigabytes()
    torch.manual_seed(0)
    s = case[1]()
    assert s.contains(sp.StructuredPrior(s).sample()) and W.isfinite().all()
    return Result(f"build and sample {case[0]}", seconds, gigabytes=gigabytes, most_gigabytes=2)


@benchmark(log_prob=0.0, log_prob_slack=0.1)
def log_prob(root: str, slack: float) -> Result:
    """The density and its gradient, with fixed scales, as NUTS asks for them."""
    structure, calls = sp.hankel((7, 8)), 100
    prior = sp.StructuredPrior(structure, 2.0, slack, mean=1.0).double().requires_grad_(False)
    W, mean = prior.sample().requires_grad_(), prior.mean.flatten()
    variances, axes = torch.linalg.eigh(prior.covariance.to_dense())
    kept = variances > 1e-9
    factor = (axes[:, kept] / variances[kept].sqrt()).mT.contiguous()
    peak = -float((2 * torch.pi * variances[kept]).log().sum()) / 2

    def by_hand(W: torch.Tensor) -> torch.Tensor:
        white = factor @ (W.flatten() - mean)
        return peak - white.dot(white) / 2

    def repeated(density: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
        for _ in range(calls):
            value = density(W)
            (gradient,) = torch.autograd.grad(value, W)
        return torch.cat([value.detach()[None], gradient.flatten()])

    (ours, found), (theirs, expected) = race(
        lambda: repeated(prior.log_prob), lambda: repeated(by_hand), median=True
    )
    require_close(found, expected, 1e-9)
    work = f"`log_prob` and its gradient, 7×8 Hankel, slack {slack:g}"
    return Result(work, ours / calls, "a dense density, factorised before", theirs / calls, 1 / 3)


@benchmark(null_space=(6,) * 5)
def null_space(root: str, shape: tuple[int, ...]) -> Result:
    zero = (np.diff(np.indices(shape), axis=0) > 0).any(0).ravel()
    A = np.eye(len(zero))[zero]  # each zero once: the paper's A repeats some, and is slower
    ((ours, W),) = race(lambda: sp.StructuredPrior(sp.triangular(shape)).sample())
    ((theirs, V),) = race(lambda: scipy.linalg.null_space(A, check_finite=False), rounds=1)
    w = W.flatten().numpy()
    assert V.shape[1] == sp.triangular(shape).rank
    require_close(w, V @ (V.T @ w), 1e-6)
    return Result("build and sample triangular 6⁵", ours, "`scipy.linalg.null_space`", theirs, 100)
