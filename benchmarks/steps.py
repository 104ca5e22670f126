"""Everyday work over a range of sizes, to find a step in time where the route changes."""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch

import torch_structprior as sp

from .measure import Result, benchmark

GROWTH = 1.5  # of the size, from one problem to the next
STEEPEST = 3.0
Work = Callable[[], object]


def field(shape: tuple[int, ...], missing: float = 0.0) -> np.ndarray:
    """A noisy random surface, with this share of NaN."""
    random = np.random.default_rng(0)
    values = random.normal(size=shape)
    for mode in range(len(shape)):
        values = values.cumsum(mode)
    values = values / values.std() + 0.1 * random.normal(size=shape)
    return np.where(random.random(shape) < missing, np.nan, values)


def square(size: int) -> tuple[int, int]:
    return round(size**0.5), round(size**0.5)


def believing(shape: tuple[int, ...], belief: object) -> sp.StructuredPrior:
    return sp.StructuredPrior(sp.unstructured(shape), base_covariance=belief)


def completing(values: np.ndarray, prior: Callable[[], object], **options: object) -> Work:
    return lambda: sp.complete(values, prior(), **options).variance


def inpaint(size: int) -> Work:
    values = field(square(size), 0.5)
    return completing(values, lambda: believing(values.shape, sp.Smooth(10.0)), noise=0.01)


def inpaint_learn(size: int) -> Work:
    values = field(square(size), 0.5)
    return completing(values, lambda: believing(values.shape, sp.Smooth()), noise=0.01, learn=True)


def denoise(size: int) -> Work:
    values = field(square(size))
    return completing(values, lambda: believing(values.shape, sp.Smooth(order=2)), learn=True)


def series_learn(size: int) -> Work:
    values = field((size,), 0.2)
    return completing(values, lambda: believing((size,), sp.Smooth()), learn=True)


def whittaker(size: int) -> Work:
    values = field((size,), 0.2)
    return completing(values, lambda: believing((size,), sp.RandomWalk(2)), learn=True)


def autoregression(size: int) -> Work:
    values = field((size,), 0.05)
    return completing(values, lambda: believing((size,), sp.Autoregression(4)), noise=0, learn=True)


def trend_and_season(size: int) -> Work:
    phase = np.arange(size) % 24
    values = field((size,), 0.2) + np.sin(phase * np.pi / 12)

    def prior() -> object:
        season = sp.StructuredPrior(sp.tied(phase), kernel=sp.RandomWalk(periodic=True))
        return believing((size,), sp.RandomWalk(2)) + season

    return completing(values, prior, learn=True)


def counts(size: int) -> Work:
    values = np.random.default_rng(1).poisson(20 * np.exp(field(square(size)) / 2)).astype(float)
    return completing(
        values, lambda: believing(values.shape, sp.Smooth(order=2)), noise=sp.Poisson(), learn=True
    )


def hankel(size: int) -> Work:
    values = field(square(size), 0.5)
    return completing(values, lambda: sp.StructuredPrior(sp.hankel(values.shape)), learn=True)


def blurred(size: int) -> tuple[tuple[int, int], scipy.sparse.csr_array, np.ndarray]:
    shape = square(size)
    line = scipy.sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=shape)
    blur = scipy.sparse.kron(line, line, "csr")
    noise = 0.05 * np.random.default_rng(1).normal(size=blur.shape[0])
    return shape, blur, blur @ field(shape).ravel() + noise


def deblur(size: int) -> Work:
    shape, blur, y = blurred(size)
    return lambda: believing(shape, sp.Smooth(10.0)).condition(blur, y, 0.0025).mean


def deblur_learn(size: int) -> Work:
    shape, blur, y = blurred(size)
    return lambda: sp.maximize_evidence(believing(shape, sp.Smooth()), blur, y).mean


def with_margins(size: int) -> tuple[np.ndarray, sp.Structure]:
    random = np.random.default_rng(0)
    old = random.gamma(1.0, size=square(size))
    new = old * random.gamma(1.0, size=old.shape)
    return old, sp.known_sums(old.shape, 1, new.sum(1)) & sp.known_sums(old.shape, 0, new.sum(0))


def table(size: int) -> Work:
    def work() -> torch.Tensor:
        old, margins = with_margins(size)
        return sp.StructuredPrior(margins, mean=old, base_covariance=old).variance

    return work


def table_mode(size: int) -> Work:
    def work() -> torch.Tensor:
        old, margins = with_margins(size)
        return sp.StructuredPrior(margins, mean=old, base_covariance=old).bounded(0.0).mode

    return work


def smooth_mode(size: int) -> Work:
    values = field(square(size), 0.5)
    prior = believing(values.shape, sp.Smooth(10.0))
    return lambda: sp.complete(values, prior, 0.01).bounded(np.nanmedian(values)).mode


def log_prob(size: int) -> Work:
    prior = sp.StructuredPrior(sp.hankel(square(size)), slack=0.1).requires_grad_(False)
    W = prior.sample().requires_grad_()
    return lambda: torch.autograd.grad(prior.log_prob(W), W)


def regression(size: int) -> Work:
    X = np.random.default_rng(0).normal(size=(2000, size))
    y = X @ field((size,)) + field((2000,))
    return lambda: sp.maximize_evidence(sp.StructuredPrior(sp.unstructured(size)), X, y).variance


# The smallest and the largest size of each.
WORK = {
    inpaint: (100, 70_000),
    inpaint_learn: (100, 70_000),
    denoise: (100, 70_000),
    series_learn: (100, 70_000),
    whittaker: (100, 70_000),
    autoregression: (100, 30_000),
    trend_and_season: (100, 10_000),
    counts: (100, 20_000),
    hankel: (100, 300_000),
    deblur: (100, 70_000),
    deblur_learn: (100, 20_000),
    table: (100, 300_000),
    table_mode: (100, 100_000),
    smooth_mode: (100, 20_000),
    log_prob: (50, 5_000),
    regression: (20, 2_500),
}


def seconds(work: Work) -> float:
    """The best of the runs that fit in a second, up to five."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 1:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def timings(make: Callable[[int], Work]) -> tuple[np.ndarray, np.ndarray]:
    least, most = WORK[make]
    count = round(np.log(most / least) / np.log(GROWTH)) + 1
    sizes = np.geomspace(least, most, count).round().astype(int)
    make(least)()
    return sizes, np.array([seconds(make(int(size))) for size in sizes])


@benchmark(**{f"steps_{make.__name__}": make for make in WORK})
def steps(root: str, make: Callable[[int], Work]) -> Result:
    """A step is a rise beyond that of the size, or any fall."""
    sizes, times = timings(make)
    ratios = times[1:] / times[:-1]
    steps = np.maximum(ratios / (sizes[1:] / sizes[:-1]), 1 / ratios)
    at = steps.argmax()
    note = f"{steps[at]:.1f}× (at most {STEEPEST:.0f}×), from {times[at]:.2g} s at {sizes[at]:,} "
    note += f"to {times[at + 1]:.2g} s at {sizes[at + 1]:,}"
    work = f"{sizes[0]:,} to {sizes[-1]:,} values"
    return Result(work, times[-1], note=note, met=bool(steps[at] <= STEEPEST))
