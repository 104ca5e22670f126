"""Counts by Laplace's approximation, beside NUTS and the Lee-Carter model."""

import time

import numpy as np
import scipy.sparse
import torch

import torch_structprior as sp

from .measure import Result, benchmark, race
from .public_data import coverage, read, rmse


@benchmark(lip_cancer=2000)
def lip_cancer(root: str, draws: int) -> Result:
    data = read(root, "lip_cancer.npz")
    cases, expected, share, neighbours = (data[name] for name in "OExA")
    X = np.stack([np.ones_like(share), share / 10], 1)
    Q = scipy.sparse.csr_array(np.diag(neighbours.sum(1)) - neighbours)

    @torch.no_grad()
    def ours() -> tuple[float, float]:
        field = sp.StructuredPrior(sp.unstructured(len(X)), base_covariance=sp.Precision(Q))
        posterior = sp.complete(cases, sp.Covariates(X) + field, sp.Poisson(expected), learn=True)
        slopes = posterior.parts[0].values
        return float(slopes.mean[1]), float(slopes.stddev[1])

    ((mine, (mean, deviation)),) = race(ours, median=True)
    start = time.perf_counter()
    slopes, effective = _by_nuts(cases, expected, X[:, 1], Q.toarray(), draws)
    theirs, gap = (
        (time.perf_counter() - start) * 1000 / effective,
        abs(mean - slopes.mean()) / slopes.std(),
    )
    return Result(
        "lip cancer in 56 districts: ICAR, a covariate and a learned scale",
        mine,
        "Pyro's NUTS, for 1,000 effective draws",
        theirs,
        100,
        note=f"slope {mean:.3f} ± {deviation:.3f}; NUTS {slopes.mean():.3f} ± {slopes.std():.3f} "
        f"from {effective:.0f} effective draws, {gap:.2f} deviations apart",
        met=bool(gap <= 0.25),
    )


def _by_nuts(
    cases: np.ndarray, expected: np.ndarray, x: np.ndarray, Q: np.ndarray, draws: int
) -> tuple[np.ndarray, float]:
    """The same model in white coordinates, with a wide hyperprior. Each island has a free level."""
    import pyro
    import pyro.distributions as dist
    from pyro.ops.stats import effective_sample_size

    values, vectors = np.linalg.eigh(Q)
    flat = values < 1e-9
    root, levels = (
        torch.tensor(vectors[:, ~flat] / values[~flat] ** 0.5),
        torch.tensor(vectors[:, flat]),
    )
    y, exposure, centred = map(torch.tensor, (cases, expected, x - x.mean()))
    zero = torch.zeros((), dtype=torch.float64)

    def model() -> None:
        slope = pyro.sample("slope", dist.Normal(zero, 100.0))
        level = pyro.sample("levels", dist.Normal(zero, 100.0).expand([levels.shape[1]]).to_event())
        scale = pyro.sample("log_scale", dist.Normal(zero, 10.0)).exp()
        white = pyro.sample("white", dist.Normal(zero, 1.0).expand([root.shape[1]]).to_event())
        rates = exposure * (slope * centred + levels @ level + scale * root @ white).exp()
        pyro.sample("cases", dist.Poisson(rates, validate_args=False).to_event(), obs=y)

    pyro.set_rng_seed(0)
    chain = pyro.infer.MCMC(pyro.infer.NUTS(model), draws, 500, disable_progbar=True)
    chain.run()
    slopes = chain.get_samples()["slope"]
    return slopes.numpy(), float(effective_sample_size(slopes[None]))


def age_period_cohort(shape: tuple[int, int]) -> sp.StructuredPrior:
    """Smooth effects, and independent ones for each year, cohort and cell."""
    age, period, cohort = sp.constant(shape, dims=1), sp.constant(shape, dims=0), sp.toeplitz(shape)
    smooth = sum(sp.StructuredPrior(s, kernel=sp.RandomWalk(2)) for s in (age, period, cohort))
    identity = (sp.Precision(scipy.sparse.eye_array(s.rank)) for s in (period, cohort))
    shocks = sum(
        sp.StructuredPrior(s, kernel=k) for s, k in zip((period, cohort), identity, strict=True)
    )
    return smooth + shocks + sp.StructuredPrior(sp.unstructured(shape))


def lee_carter(log_rates: np.ndarray, ahead: int) -> np.ndarray:
    """The first singular pair, whose index goes on with its mean drift."""
    level = log_rates.mean(1, keepdims=True)
    left, values, right = np.linalg.svd(log_rates - level, full_matrices=False)
    index = values[0] * right[0]
    future = index[-1] + np.diff(index).mean() * np.arange(1, ahead + 1)
    return level + np.outer(left[:, 0], future)


@benchmark(mortality=(1986, 1991, 1996, 2001))
@torch.no_grad()
def mortality(root: str, last_years: tuple[int, ...]) -> Result:
    data, rows = read(root, "EWMaleData.rda"), []
    deaths, exposure = (np.asarray(data[name], "float32")[50:90] for name in ("Dxt", "Ext"))
    truth = np.log(deaths / exposure)
    for year in last_years:
        known = year - 1960
        table, lived = deaths[:, : known + 10].copy(), exposure[:, : known + 10]
        table[:, known:], future = np.nan, truth[:, known : known + 10]

        def fit(table: np.ndarray = table, lived: np.ndarray = lived) -> tuple:
            posterior = sp.complete(
                table, age_period_cohort(table.shape), sp.Poisson(lived), learn=True
            )
            return posterior, posterior.mean.numpy()[:, -10:], posterior.variance.numpy()[:, -10:]

        ((seconds, (posterior, mean, variance)),) = race(fit, rounds=3, median=True)
        variance = variance + 1 / (lived[:, -10:] * np.exp(mean))  # of the counts themselves
        peer = rmse(lee_carter(truth[:, :known], 10), future)
        rows.append((seconds, rmse(mean, future), peer, coverage(mean, variance, future)))
    seconds, errors, peers, covered = np.array(rows).T
    effect = sum(posterior.parts[k].values.mean for k in (2, 4))
    first = sp.toeplitz(table.shape).first_entries(effect.device)
    born = (1961 + first[:, 1] - 50 - first[:, 0])[1:-1]
    sharpest = sorted(born[effect.diff(n=2).abs().topk(2).indices].tolist())
    return Result(
        "deaths in England and Wales at ages 50 to 89, six scales learned, ten years ahead",
        float(seconds.max()),
        note=f"RMSE {errors.mean() / peers.mean():.2f}× that of Lee-Carter (0.7): "
        f"{', '.join(f'{a:.3f} for {b:.3f}' for a, b in zip(errors, peers, strict=True))}; "
        f"coverage {', '.join(f'{c:.0%}' for c in covered)}; sharpest cohorts {sharpest}",
        met=bool(
            errors.mean() <= 0.7 * peers.mean() and seconds.max() <= 2 and sharpest == [1919, 1920]
        ),
    )


@benchmark(poisson_grid=256)
def poisson_grid(root: str, side: int) -> Result:
    from skimage import data

    step, random = 512 // side, np.random.default_rng(0)
    truth = 3 * data.camera()[::step, ::step] / 255
    counts = random.poisson(np.exp(truth)).astype("float32")
    noise = np.exp(-truth).astype("float32")
    values = truth.astype("float32") + noise**0.5 * random.standard_normal(truth.shape, "float32")

    @torch.no_grad()
    def fit(observed: np.ndarray, noise: object) -> np.ndarray:
        prior = sp.StructuredPrior(sp.unstructured(truth.shape), base_covariance=sp.Smooth(order=2))
        posterior = sp.complete(observed, prior, noise, learn=True)
        return np.stack([posterior.mean, posterior.variance])

    (mine, found), (theirs, gaussian) = race(
        lambda: fit(counts, sp.Poisson()), lambda: fit(values, noise), rounds=3, median=True
    )
    return Result(
        f"Poisson counts on {side}², learned, with error bars",
        mine,
        "Gaussian data that say as much",
        theirs,
        1 / 10,
        note=f"RMSE of the log rate {rmse(found[0], truth):.3f}, "
        f"coverage {coverage(*found, truth):.0%}; Gaussian {rmse(gaussian[0], truth):.3f}, "
        f"{coverage(*gaussian, truth):.0%}",
    )
