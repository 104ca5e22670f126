"""Sums of priors and autoregressions, on real data."""

import time

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_structprior as sp

from .measure import Result, benchmark, peak_gigabytes, race
from .public_data import coverage, read, rmse

LAGS = [*range(1, 5), *range(47, 51), *range(95, 99), *range(335, 339)]


@benchmark(satellite=None)
@torch.no_grad()
def satellite(root: str, _: None) -> Result:
    table = read(root, "AllSatelliteTemps.RData")
    seen, truth = (table[name].to_numpy().reshape(300, 500) for name in ("MaskTemp", "TrueTemp"))
    seen = np.where(np.isnan(seen), np.nan, seen).astype("float32")  # R's NA is a signalling NaN
    start = time.perf_counter()
    fine, broad = (
        sp.StructuredPrior(sp.unstructured(seen.shape), base_covariance=sp.Smooth([10, 10], 2))
        for _ in range(2)
    )
    posterior = sp.complete(seen, fine + broad, learn=True)
    mean, variance = posterior.mean.numpy(), (posterior.variance + posterior.noise).numpy()
    seconds, held = time.perf_counter() - start, np.isnan(seen) & ~np.isnan(truth)
    error, covered = (
        rmse(mean[held], truth[held]),
        coverage(mean[held], variance[held], truth[held]),
    )
    return Result(
        "land temperatures on 300×500, two fields learned, with error bars",
        seconds,
        gigabytes=peak_gigabytes(),
        most_gigabytes=3,
        note=f"RMSE {error:.3f} (1.53), coverage {covered:.1%}",
        met=error <= 1.53 and 0.92 <= covered <= 0.98 and seconds <= 60,
    )


def with_gaps(truth: np.ndarray, seed: int = 0) -> np.ndarray:
    """150 gaps of up to two days."""
    random, values = np.random.default_rng(seed), truth.copy()
    for start in random.integers(len(truth) - 96, size=150):
        values[start : start + random.integers(1, 97)] = np.nan
    return values


def by_least_squares(values: np.ndarray) -> np.ndarray:
    """Regress on the lags where all are seen, then choose the gaps for the least innovations."""
    level, order, missing = np.nanmean(values), max(LAGS), np.isnan(values)
    x = values - level
    lagged = np.stack([x[order - lag : len(x) - lag] for lag in [0, *LAGS]], 1)
    whole = lagged[~np.isnan(lagged).any(1)]
    taps = [1, *-np.linalg.lstsq(whole[:, 1:], whole[:, 0], rcond=None)[0]]
    offsets = order - np.array([0, *LAGS])
    steps = scipy.sparse.diags_array(taps, offsets=offsets, shape=(len(x) - order, len(x))).tocsc()
    free, known = steps[:, missing], steps[:, ~missing] @ x[~missing]
    x[missing] = scipy.sparse.linalg.spsolve((free.T @ free).tocsc(), -free.T @ known)
    return x + level


def by_celerite(values: np.ndarray) -> np.ndarray:
    """A rough term, and oscillators at a week, a day and half a day, by maximum likelihood."""
    import celerite2
    from celerite2 import terms

    times, seen = np.arange(len(values), dtype=float), ~np.isnan(values)
    level, spread = np.nanmean(values), np.nanstd(values)

    def process(logs: np.ndarray) -> celerite2.GaussianProcess:
        sigma, tau, noise = np.split(np.exp(logs), [4, 8])
        kernel = terms.SHOTerm(sigma=sigma[0], rho=tau[0], Q=0.5**0.5)
        for period, size, damping in zip((336, 48, 24), sigma[1:], tau[1:], strict=True):
            kernel += terms.SHOTerm(sigma=size, rho=period, tau=damping)
        return celerite2.GaussianProcess(kernel, t=times[seen], yerr=noise[0], mean=level)

    start = np.log([*[spread / 2] * 4, 24, 1000, 1000, 1000, spread / 50])
    found = scipy.optimize.minimize(
        lambda logs: -process(logs).log_likelihood(values[seen]),
        start,
        method="L-BFGS-B",
        bounds=[(s - 6, s + 6) for s in start],
    )
    return process(found.x).predict(values[seen], times)


@benchmark(demand=0.0)
def demand(root: str, noise: float) -> Result:
    truth = read(root, "vic_elec.rda")["Demand"].to_numpy()
    values = with_gaps(truth)
    gaps = np.isnan(values)

    @torch.no_grad()
    def ours() -> tuple[np.ndarray, np.ndarray]:
        lags = sp.Autoregression(LAGS)
        prior = sp.StructuredPrior(sp.unstructured(values.shape), base_covariance=lags)
        posterior = sp.complete(values.astype("float32"), prior, noise, learn=True)
        return posterior.mean.numpy()[gaps], posterior.variance.numpy()[gaps]

    (mine, (mean, variance)), (theirs, peer) = race(
        ours, lambda: by_celerite(values), rounds=3, median=True
    )
    error, by_hand, other = (
        rmse(m, truth[gaps]) for m in (mean, by_least_squares(values)[gaps], peer[gaps])
    )
    covered = coverage(mean, variance, truth[gaps])
    return Result(
        "150 gaps in 52,608 half-hours of demand, 16 lags learned, with exact variances",
        mine,
        "celerite2 with its learning, the mean alone",
        theirs,
        1,
        note=f"RMSE {error:.0f}; least squares by hand {by_hand:.0f}, celerite2 {other:.0f}; "
        f"coverage {covered:.1%}",
        met=error <= 1.05 * by_hand and 0.92 <= covered <= 0.98,
    )


@benchmark(tanks=200)
@torch.no_grad()
def tanks(root: str, memory: int) -> Result:
    """Each mode has the stable spline covariance `exp(-max(i, j) / fading)`, whose root is a
    running sum. The evidence chooses the fading, and the constant that weighs the lower orders."""
    data, start = read(root, "tanks.npz"), time.perf_counter()
    level, spread, mean = data["uEst"].mean(), data["uEst"].std(), data["yEst"].mean()

    def regressors(u: np.ndarray, fading: float, constant: float) -> sp.OuterProducts:
        past = np.lib.stride_tricks.sliding_window_view(np.pad(u, (memory - 1, 0), "edge"), memory)
        weights = (-np.diff(np.exp(-np.arange(memory + 1) / fading))) ** 0.5
        sums = (past[:, ::-1] - level).cumsum(1) * weights / (spread * fading)
        return sp.OuterProducts([np.c_[np.full(len(u), constant), sums]] * 3)

    def fitted(noise: sp.Autoregression | None, *form: float) -> tuple:
        prior = sp.StructuredPrior(sp.symmetric((memory + 1,) * 3))
        design, y = regressors(data["uEst"], *form), data["yEst"] - mean
        posterior = sp.maximize_evidence(prior, design, y, noise)
        predicted = posterior.predict(regressors(data["uVal"], *form)).mean + mean
        return float(posterior.log_evidence), rmse(predicted, data["yVal"]), form

    fits = [fitted(sp.Autoregression(1), f, c) for f in (10, 20, 40) for c in (0.3, 1, 3)]
    seconds, (_, error, form) = (time.perf_counter() - start) / len(fits), max(fits)
    return Result(
        "cascaded tanks, a cubic Volterra model with learned AR(1) noise: one fit",
        seconds,
        note=f"RMSE {error:.2f} (1.0) at the highest evidence of {len(fits)}, {form}; "
        f"{fitted(None, *form)[1]:.2f} with white noise",
        met=error <= 1.0,
    )


@benchmark(trend_and_season=10_000)
def trend_and_season(root: str, size: int) -> Result:
    def fit(length: int) -> float:
        random, times = np.random.default_rng(0), np.arange(length)
        values = (
            np.sin(times / 200)
            + random.normal(size=24)[times % 24]
            + random.normal(size=length) / 3
        )
        values[random.random(length) < 0.1] = np.nan
        with torch.no_grad():
            trend = sp.StructuredPrior(sp.unstructured(length), base_covariance=sp.RandomWalk(2))
            season = sp.StructuredPrior(sp.tied(times % 24), kernel=sp.RandomWalk(periodic=True))
            posterior = sp.complete(values, trend + season, learn=True)
            return float(posterior.stddev.mean() + posterior.parts[0].stddev.mean())

    (long, _), (short, _) = race(lambda: fit(10 * size), lambda: fit(size), rounds=3, median=True)
    return Result(
        f"trend and season in {10 * size:,} values, learned, with exact variances",
        long,
        "the same for a tenth",
        short,
        1 / 15,
    )
