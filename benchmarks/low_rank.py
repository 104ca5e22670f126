"""Series whose Hankel matrix has a low rank, against Cadzow's method tuned on the truth."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

import torch_structprior as sp

from .measure import Result, benchmark, race

SEEDS = range(20)
NOISE = 0.3  # of the series' standard deviation
SINES = 3
ROUNDS = 50  # of Cadzow's method, at most, in each of its two stages


class Case(NamedTuple):
    truth: np.ndarray
    observed: np.ndarray
    bound: float = math.nan  # Cramér and Rao's, on the mean squared error


def spoiled(truth: np.ndarray, missing: float, random: np.random.Generator) -> np.ndarray:
    observed = truth + NOISE * truth.std() * random.normal(size=len(truth))
    observed[random.permutation(len(truth))[: int(missing * len(truth))]] = np.nan
    return observed


def damped_sines(seed: int, length: int, missing: float) -> Case:
    random, times = np.random.default_rng(seed), np.arange(length)[:, None] / length
    cycles, decays = random.uniform(0.02, 0.45, SINES) * length, random.uniform(0.3, 2.5, SINES)
    amplitudes = random.uniform(0.6, 1.5, SINES) * np.exp(2j * np.pi * random.random(SINES))
    waves = np.exp((2j * np.pi * cycles - decays) * times)
    truth = (waves @ amplitudes).real
    observed = spoiled(truth, missing, random)
    slopes = np.hstack([waves, times * waves])  # in the amplitudes and the rates
    basis = np.linalg.qr(np.hstack([slopes.real, slopes.imag])).Q[~np.isnan(observed)]
    bound = NOISE**2 * truth.var() * np.trace(np.linalg.inv(basis.T @ basis)) / length
    return Case(truth, observed, bound)


def cadzow(case: Case, most_rank: int) -> tuple[float, float]:
    """The least mean squared error over all ranks and rounds: of two stages, and of one.

    A round truncates the Hankel matrix and averages its anti-diagonals. With gaps, the first stage
    puts the samples back after each round. The second goes on from its best round without them,
    and is all that a series with no gaps needs.
    """
    truth, observed, _ = case
    seen, rows = ~np.isnan(observed), (len(truth) + 1) // 2
    index = np.add.outer(np.arange(rows), np.arange(len(truth) - rows + 1))
    counts = np.bincount(index.ravel())

    def stage(series: np.ndarray, rank: int, kept: np.ndarray) -> tuple[float, np.ndarray]:
        best = math.inf, series
        for _ in range(ROUNDS):
            matrix = np.where(kept, observed, series)[index]
            left = np.linalg.eigh(matrix @ matrix.T)[1][:, -rank:]  # quicker than an SVD
            series = np.bincount(index.ravel(), (left @ (left.T @ matrix)).ravel()) / counts
            best = min(best, (np.mean((series - truth) ** 2), series), key=lambda pair: pair[0])
        return best

    start, nothing = np.where(seen, observed, np.nanmean(observed)), np.zeros_like(seen)
    both = one = math.inf
    for rank in range(1, most_rank + 1):
        first, series = stage(start, rank, nothing if seen.all() else seen)
        second = first if seen.all() else stage(series, rank, nothing)[0]
        both, one = min(both, first, second), min(one, first)
    return both, one


def ours(case: Case, rank: int | Literal["auto"]) -> tuple[float, float]:
    """The mean squared error, and the share of the truth within the 95% intervals."""
    length = len(case.truth)
    structure = sp.hankel((length // 2, length - length // 2 + 1))
    values = sp.complete(case.observed, structure, matrix_rank=rank).values
    errors = values.mean.numpy() - case.truth
    return np.mean(errors**2), np.mean(np.abs(errors) < 1.96 * values.stddev.numpy())


def averaged(work: Callable[[Case], tuple[float, float]], cases: list[Case]) -> list[float]:
    """The seconds and the two results, for each case."""
    start = time.perf_counter()
    results = np.mean([work(case) for case in cases], 0)
    return [(time.perf_counter() - start) / len(cases), *map(float, results)]


def compared(
    work: str,
    cases: list[Case],
    peer: list[float],
    rank: int | Literal["auto"],
    target: float,
    coverages: tuple[float, float] = (0.0, 1.0),
) -> Result:
    seconds, error, coverage = averaged(lambda case: ours(case, rank), cases)
    ratio, bound = (error / peer[1]) ** 0.5, np.mean([case.bound for case in cases])
    note = (
        f"{ratio:.2f}× its error (at most {target:g}), and {(error / peer[2]) ** 0.5:.2f}× that of "
        f"one stage; coverage {coverage:.0%}"
    )
    if not math.isnan(bound):
        note += f"; {(error / bound) ** 0.5:.2f}× the Cramér–Rao bound"
    met = ratio <= target and coverages[0] <= coverage <= coverages[1]
    return Result(work, seconds, "Cadzow, tuned", peer[0], note=note, met=met)


@benchmark(low_rank_sines=120)
def sines(root: str, length: int) -> list[Result]:
    results = []
    for missing in (0.0, 0.25, 0.5):
        cases = [damped_sines(seed, length, missing) for seed in SEEDS]
        peer = averaged(lambda case: cadzow(case, 4 * SINES), cases)
        work = f"{SINES} damped sines, {length} samples, {missing:.0%} missing"
        results.append(compared(f"{work}, rank given", cases, peer, 2 * SINES, 0.85, (0.9, 0.98)))
        results.append(compared(f"{work}, auto", cases, peer, "auto", 1.0))
    return results


@benchmark(low_rank_sea="sea temperatures", low_rank_sunspots="sunspots", low_rank_nmr="resonance")
def real(root: str, name: str) -> Result:
    from statsmodels.datasets import elnino, sunspots

    if name == "sea temperatures":
        truth = elnino.load_pandas().data.iloc[-25:, 1:].to_numpy().ravel()
    elif name == "sunspots":
        truth = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    elif (file := Path(root, "public", "spectrum.npz")).exists():
        truth = np.load(file)["fid"].real[:300]
    else:
        raise SystemExit(f"{file} must hold `fid`, the example signal of bsoher/hlsvdpropy")
    cases = [Case(truth, spoiled(truth, 0.3, np.random.default_rng(seed))) for seed in SEEDS]
    peer = averaged(lambda case: cadzow(case, 40), cases)
    work = f"{name}, {len(truth)} samples, 30% missing, auto"
    return compared(work, cases, peer, "auto", 1.1, (0.85, 1.0))


@benchmark(low_rank_speed=1000)
def speed(root: str, length: int) -> Result:
    case = damped_sines(0, length, 0.25)
    (mine, (error, _)), (theirs, (least, _)) = race(
        lambda: ours(case, "auto"), lambda: cadzow(case, 4 * SINES), rounds=1
    )
    work = f"{SINES} damped sines, {length:,} samples, 25% missing, auto"
    note = f"{(error / least) ** 0.5:.2f}× its error"
    return Result(work, mine, "Cadzow, tuned", theirs, 1.0, note=note)
