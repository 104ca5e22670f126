"""The paper's MNIST table: four structures, two scales, and both readings of the prior."""

import argparse
import itertools
import json
import math

import numpy as np
import torch
from torch import Tensor

from .. import structures
from .._checks.arrays import Shape
from ..classifier import StructuredClassifier
from ..features import RandomFourierFeatures
from ..inference.prior import StructuredPrior
from .common import Split, announce_sample, chosen_data, chosen_device, progress, with_progress
from .files import Problems

NAMES = ("unstructured", "symmetric", "hankel", "circulant")
# The paper's settings, and slack 0 beside its inf.
OUTPUTSCALES = (1e-6, 1e-3)
SLACKS = (math.inf, 0)
SHAPE = (25, 25)
LENGTHSCALE = 5.0
TRAIN_SIZE = 10_000
WHY = (
    "slack inf, as in the paper, shrinks only the structured part of the weights and leaves the\n"
    "rest free; slack 0 forces the structure on them, and independent random features have none."
)


def whole_image_features(
    arguments: argparse.Namespace, image: Shape, spread: float, phase: bool = True
) -> RandomFourierFeatures:
    """`spread` is that of `Data`."""
    size, lengthscale = math.prod(image), LENGTHSCALE * spread
    if arguments.dataset == "folder":  # distances grow as the root of the number of pixels
        lengthscale *= math.sqrt(size) / 28
    return RandomFourierFeatures(size, SHAPE, lengthscale, phase, arguments.seed)


def _mapped(
    features: RandomFourierFeatures, split: Split, indices: np.ndarray, device: torch.device
) -> tuple[Tensor, np.ndarray]:
    batches = [(features(x.to(device)), labels) for x, labels in with_progress(split, indices)]
    if not batches:
        raise ValueError("there are no images that can be read")
    return torch.cat([x for x, _ in batches]), np.concatenate([labels for _, labels in batches])


def run(arguments: argparse.Namespace, problems: Problems) -> None:
    device = chosen_device(arguments.device)
    data = chosen_data(arguments, TRAIN_SIZE, problems)
    features = whole_image_features(arguments, data.train.shape, data.spread, phase=False)
    train, labels = _mapped(features, data.train, data.chosen, device)
    test, answers = _mapped(features, data.test, np.arange(len(data.test)), device)
    accuracy = {}
    cases = list(itertools.product(NAMES, OUTPUTSCALES, SLACKS))
    with progress(len(cases), "models") as bar:
        for name, outputscale, slack in cases:
            prior = StructuredPrior(getattr(structures, name)(SHAPE), outputscale, slack)
            model = StructuredClassifier(prior).to(device).fit(train, labels)
            hits = np.array(model.predict(test).tolist()) == answers
            accuracy[name, outputscale, slack] = int(hits.sum()) / len(hits)
            bar.update()

    announce_sample(arguments)
    if arguments.json:
        fields = "structure", "outputscale", "slack", "accuracy"
        rows = [(n, o, "inf" if s else 0, value) for (n, o, s), value in accuracy.items()]
        print(json.dumps([dict(zip(fields, row, strict=True)) for row in rows], indent=1))
        return
    print(f"Test accuracy on {arguments.dataset}: {len(train):,} training images, 625 features\n")
    print(f"{'outputscale':<13}{'structure':<14}{'slack inf (paper)':>17}{'slack 0 (exact)':>17}")
    for outputscale, name in itertools.product(OUTPUTSCALES, NAMES):
        cells = "".join(f"{accuracy[name, outputscale, slack]:>17.3f}" for slack in SLACKS)
        print(f"{outputscale:<13.0e}{name:<14}{cells}")
    print(f"\n{WHY}")
