"""MNIST, against scikit-learn and stock GPyTorch."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torch_structprior as sp

# isort: split
import gpytorch

from torch_structprior.inference.evidence import evidence_function, spectral_evidence
from torch_structprior.inference.parameters import snapshot
from torch_structprior.inference.spectrum import spectrum_of
from torch_structprior.measurements.summaries import sufficient_statistics
from torch_structprior.solvers.observing import observe

from .measure import (
    Result,
    benchmark,
    best_flops,
    chosen_device,
    peak_gigabytes,
    race,
    require_close,
)

COUNT = 625


def mnist(root: str, size: int) -> sp.datasets.Images:
    x, y, test, answers = sp.datasets.load(root=root)
    return sp.datasets.Images(x[:size].flatten(1), y[:size], test.flatten(1), answers)


def classifier() -> sp.StructuredClassifier:
    features = sp.RandomFourierFeatures(784, (25, 25))
    prior = sp.StructuredPrior(sp.unstructured((25, 25)))
    return sp.StructuredClassifier(prior, features).to(chosen_device())


def share(seconds: float, train: int, test: int, variances: bool = False) -> float:
    """Counts each image's features once and as dense, and half of each triangular product."""
    flops = 2 * (train + test) * 784 * COUNT + (train + test * variances) * COUNT**2
    return flops / seconds / best_flops() if chosen_device().type == "cpu" else math.nan


def scikit_learn(model: Any, data: sp.datasets.Images, same: Any, tuned: bool = True) -> np.ndarray:
    """In float32, on the `same` features as ours; and with no checks for NaN, if `tuned`."""
    import sklearn
    from sklearn.kernel_approximation import RBFSampler

    x, y, test, _ = (tensor.numpy() for tensor in data)
    with sklearn.config_context(assume_finite=tuned):
        sampler = RBFSampler(gamma=1 / 50, n_components=COUNT, random_state=0).fit(x)
        sampler.random_weights_, sampler.random_offset_ = (
            same.frequencies.cpu().numpy(),
            same.phases.cpu().numpy(),
        )
        return model.fit(sampler.transform(x), y).predict(sampler.transform(test))


@benchmark(fit_10k=(10_000, math.nan), fit_60k=(60_000, 1.25))
def fit(root: str, case: tuple[int, float]) -> Result:
    from sklearn.linear_model import RidgeClassifier

    data, same = mnist(root, case[0]), classifier().feature_map
    ridge = RidgeClassifier(2 / COUNT, fit_intercept=False, copy_X=False, solver="cholesky")
    (ours, labels), (tuned, expected), (default, _) = race(
        lambda: classifier().fit(data.train_x, data.train_y).predict(data.test_x),
        lambda: scikit_learn(ridge, data, same),
        lambda: scikit_learn(RidgeClassifier(2 / COUNT), data, same, tuned=False),
        rounds=9,
        median=True,
    )
    assert (labels.numpy() == expected).mean() > 0.999
    work, peer = f"fit {case[0]:,} images, predict 10,000", "`RBFSampler` + `RidgeClassifier`"
    note = f"{tuned / ours:.1f}× the peer when tuned"
    return Result(work, ours, peer, default, case[1], share(ours, case[0], 10_000), note=note)


@benchmark(learn=10_000)
def learn(root: str, size: int) -> Result:
    from sklearn.linear_model import RidgeClassifierCV

    data, same = mnist(root, size), classifier().feature_map
    alphas = np.logspace(-4, 2, 13)
    peers = (RidgeClassifierCV(alphas, fit_intercept=intercept) for intercept in (False, True))
    (ours, labels), *others = race(
        lambda: classifier().fit(data.train_x, data.train_y, learn=True).predict(data.test_x),
        *(functools.partial(scikit_learn, peer, data, same) for peer in peers),
        rounds=7,
    )
    theirs, expected = min(others, key=lambda pair: pair[0])
    assert (labels.numpy() == expected).mean() > 0.98  # they choose the ridge by different criteria
    work, peer = "the same with `learn=True`, 10,000 images", "`RidgeClassifierCV`, 13 values"
    return Result(work, ours, peer, theirs, 3, share(ours, size, 10_000))


class Stock(gpytorch.models.ExactGP):
    """Ten outputs with a "shared" or a "batched" kernel.

    Either repeats the Gram matrix for each output. The mode "trick" does not, by giving the mean a
    batch shape only away from the training inputs, which it tells by their number.
    """

    def __init__(self, x: torch.Tensor, y: torch.Tensor, mode: str) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        torch.manual_seed(0)
        batch = torch.Size([10] * (mode == "batched"))
        self.kernel = gpytorch.kernels.RFFKernel(COUNT // 2, 784, batch_shape=batch)
        self.kernel.lengthscale, self.likelihood.noise, self.mode = 5.0, 0.01, mode
        self.to(x.device)

    def forward(self, x: torch.Tensor) -> Any:
        single = self.mode == "trick" and len(x) == len(self.train_inputs[0])
        mean = x.new_zeros(len(x)) if single else x.new_zeros(10, len(x))
        return gpytorch.distributions.MultivariateNormal(mean, self.kernel(x))


@torch.no_grad()
def moments(model: Any, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    prediction = model.eval()(x)
    return prediction.mean, prediction.variance


@benchmark(variance="classifier", gp="`StructuredGP`")
def variances(root: str, which: str) -> Result:
    x, labels, test, _ = (tensor.to(chosen_device()) for tensor in mnist(root, 10_000))
    y = torch.eye(10, device=x.device)[labels].T.contiguous()

    def ours(prior: Any = None, features: Any = None) -> tuple[torch.Tensor, torch.Tensor]:
        checking = prior is not None
        if not checking:
            prior, features = classifier().children()
        if which == "classifier":
            model = sp.StructuredClassifier(prior, features, 0.01).fit(x, labels)
            if checking:  # the peer's means are our scores
                return model(test).T, model.predict_all(test).variances
            return model.predict_all(test)[1:]
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        likelihood.noise = 0.01
        return moments(sp.StructuredGP(x, y, likelihood, prior, features).to(x.device), test)

    (mine, _), (theirs, expected), (trick, _) = race(
        ours,
        lambda: moments(Stock(x, y, "shared"), test),
        lambda: moments(Stock(x, y, "trick"), test),
        rounds=5,
        median=True,
    )
    ((batched, _),) = race(lambda: moments(Stock(x, y, "batched"), test), rounds=1)
    # Checked on the peer's own features, which pair a sine with each cosine.
    kernel = Stock(x, y, "shared").kernel.requires_grad_(False)
    prior = sp.StructuredPrior(sp.unstructured((COUNT - 1,))).to(x.device)
    for found, wanted in zip(
        ours(prior, lambda v: kernel._featurize(v, True)), expected, strict=True
    ):
        require_close(found.cpu(), wanted.cpu(), 2e-3)
    work, peer = f"{which}: fit 10,000 images, mean and variance", "`ExactGP` + `RFFKernel`"
    target = 6 if which == "classifier" else 3
    note = f"{trick / mine:.1f}× the peer tricked into one Gram matrix"
    portion = share(mine, 10_000, 10_000, True)
    return Result(work, mine, peer, min(theirs, batched), target, portion, note=note)


@benchmark(evidence_step=0.0, evidence_step_slack=0.1)
def evidence_step(root: str, slack: float) -> Result:
    x, labels, _, _ = mnist(root, 10_000)
    y, noise = torch.eye(10)[labels], torch.ones((), dtype=torch.float64, requires_grad=True)
    structure = sp.hankel((25, 25)) if slack else sp.unstructured((25, 25))
    prior = sp.StructuredPrior(structure, 0.01, slack)
    with torch.no_grad():
        design = classifier().cpu().feature_map(x)
        gaussian = snapshot(prior).gaussian()
        measurements = observe(gaussian, design, y, 1.0, prior.dtype, ())
        data = sufficient_statistics(measurements.data)
        if slack:
            evidence = evidence_function(snapshot(prior), data, "cholesky")
        else:
            evidence = spectral_evidence(snapshot(prior), spectrum_of(gaussian, data))

    def ours() -> torch.Tensor:
        value = evidence(snapshot(prior), noise)
        value.backward()
        return value

    def stock(mode: str) -> None:
        model = Stock(x, y.T, mode)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        mll(model(x), y.T).sum().backward()

    ((mine, value),) = race(ours)
    require_close(value, prior.condition(design, y, solver="qr").log_evidence, 1e-6)
    peers = race(*(functools.partial(stock, m) for m in ("shared", "batched")), rounds=1)
    work = f"one evidence step, 10,000 × 625, 10 classes, slack {slack:g}"
    theirs = min(seconds for seconds, _ in peers)
    return Result(work, mine, "`RFFKernel` likelihood step", theirs, math.nan if slack else 100)


@benchmark(stream=10)
def stream(root: str, repeats: int) -> Result:
    x, y, _, _ = mnist(root, 60_000)

    def batches(count: int) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for _ in range(count):
            yield from zip(x.split(500), y.split(500), strict=True)

    ((short, _),) = race(lambda: classifier().fit(batches(1)), rounds=7)
    before = peak_gigabytes()
    ((long, _),) = race(lambda: classifier().fit(batches(repeats)), rounds=3)
    after = peak_gigabytes()
    note = f"{long / short:.1f}× the time of 60,000 (at most 11×), at {before:.2f} GB"
    met = long < 11 * short and after < 1.03 * before
    portion = share(long, 60_000 * repeats, 0)
    return Result(
        "fit from a stream of 600,000 images",
        long,
        share=portion,
        gigabytes=after,
        note=note,
        met=met,
    )
