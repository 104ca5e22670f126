"""The paper's MNIST table: four structures, two scales, and both readings of the prior."""

import argparse
import itertools
import json
import math

import torch

from .. import structures
from ..classifier import StructuredClassifier
from ..features import RandomFourierFeatures
from ..inference.prior import StructuredPrior
from .common import announce_sample, chosen_data, chosen_device, progress

NAMES = ("unstructured", "symmetric", "hankel", "circulant")
# The paper's settings, and slack 0 beside its inf.
OUTPUTSCALES = (1e-6, 1e-3)
SLACKS = (math.inf, 0)
SHAPE = (25, 25)
TRAIN_SIZE = 10_000
WHY = (
    "slack inf, as in the paper, shrinks only the structured part of the weights and leaves the\n"
    "rest free; slack 0 forces the structure on them, and independent random features have none."
)


def run(arguments: argparse.Namespace) -> None:
    device = chosen_device(arguments.device)
    data, chosen = chosen_data(arguments, TRAIN_SIZE)
    features = RandomFourierFeatures(
        data.train_x[0].numel(), SHAPE, phase=False, seed=arguments.seed
    )
    train, test = (features(x.to(device)) for x in (data.train_x[chosen], data.test_x))
    accuracy = {}
    cases = list(itertools.product(NAMES, OUTPUTSCALES, SLACKS))
    with progress(len(cases), "models") as bar:
        for name, outputscale, slack in cases:
            prior = StructuredPrior(getattr(structures, name)(SHAPE), outputscale, slack)
            model = StructuredClassifier(prior).to(device).fit(train, data.train_y[chosen])
            hits = torch.as_tensor(model.predict(test)).cpu() == data.test_y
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
