"""Choose the defaults of `structprior train --features layered`, without the test set.

    python -m benchmarks.layered_search --root data small

Trains on the first 50,000 training images, and scores the other 10,000. Each candidate changes one
thing about the base of its size.
"""

import argparse
import time
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import torch_structprior as sp
from torch_structprior.classifier.model import Learn
from torch_structprior.cli.train import Layered
from torch_structprior.features.deskew import deskewed

TRAIN_SIZE = 50_000
OUTPUTSCALES = (1e-1, 1e-2, 1e-3)
SHIFTS = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))  # of the copies, in pixels
PATCH = 5
WHITENING_FLOOR = 0.1  # of the patches' mean eigenvalue, so that noise is not blown up


class Candidate(NamedTuple):
    size: Layered
    deskew: bool = True
    whiten: bool = False
    shift: bool = False
    learn: Learn = False


SMALL = Layered((24, 160), (7, 3), (0.5, 0.9))
LARGE = Layered((64, 640), (8, 3), (0.5, 0.9))
CANDIDATES = {
    "small": {
        "base": Candidate(SMALL),
        "no deskewing": Candidate(SMALL, deskew=False),
        "features 16, 128": Candidate(SMALL._replace(features=(16, 128))),
        "features 32, 224": Candidate(SMALL._replace(features=(32, 224))),
        "windows 8, 3": Candidate(SMALL._replace(windows=(8, 3))),
        "lengthscales 0.6, 0.5": Candidate(SMALL._replace(lengthscale=(0.6, 0.5))),
        "lengthscales 0.5, 1.3": Candidate(SMALL._replace(lengthscale=(0.5, 1.3))),
        "whitened patches": Candidate(SMALL, whiten=True),
        "four shifted copies": Candidate(SMALL, shift=True),
        "scales by the evidence": Candidate(SMALL, learn=True),
        "outputscale by leaving one out": Candidate(SMALL, learn="outputscale"),
    },
    "large": {
        "base": Candidate(LARGE),
        "windows 10, 3": Candidate(LARGE._replace(windows=(10, 3))),
        "lengthscales 0.5, 0.65": Candidate(LARGE._replace(lengthscale=(0.5, 0.65))),
    },
}


def whitened(images: Tensor) -> Tensor:
    """Filtered by the middle row of the matrix that whitens their patches halfway."""
    patches = functional.unfold(images[:1000], PATCH).mT.flatten(0, 1)
    values, vectors = torch.linalg.eigh(patches.T @ patches)
    matrix = vectors * (values / values.mean() + WHITENING_FLOOR) ** -0.25 @ vectors.T
    return functional.conv2d(images, matrix[PATCH**2 // 2].view(1, 1, PATCH, PATCH), padding="same")


def report(candidate: Candidate, images: Tensor, labels: Tensor) -> str:
    # Deskewing comes first, because it would undo the shifts.
    images = deskewed(images[:, None]) if candidate.deskew else images[:, None]
    images = whitened(images) if candidate.whiten else images
    x, y = images[:TRAIN_SIZE], labels[:TRAIN_SIZE]
    features = candidate.size.feature_map((28, 28), deskew=False, seed=0)
    prior = sp.StructuredPrior(sp.unstructured(features.shape), OUTPUTSCALES[1])
    shifts = SHIFTS if candidate.shift else SHIFTS[:1]
    start = time.perf_counter()
    model = sp.StructuredClassifier(prior, features)
    model.fit(((x.roll(shift, (2, 3)), y) for shift in shifts), learn=candidate.learn)
    cells = [f"fit {time.perf_counter() - start:.1f} s"]

    held_out, answers = features(images[TRAIN_SIZE:]), labels[TRAIN_SIZE:]
    model.feature_map = None  # so that each outputscale uses the same features again
    for outputscale in [None] if candidate.learn else OUTPUTSCALES:
        if outputscale is not None:
            prior.outputscale = outputscale
            model.partial_fit(held_out[:0], answers[:0])  # no new data: only solve again
        probabilities = model.predict_proba(held_out)
        errors = int((probabilities.argmax(1) != answers).sum())
        loss = functional.nll_loss(probabilities.log(), answers)
        cells.append(f"{(prior.outputscale / model.noise).item():.2g}: {errors} ({loss:.4f})")
    return ", ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", required=True)
    parser.add_argument("size", choices=list(CANDIDATES))
    arguments = parser.parse_args()
    images, labels, _, _ = sp.datasets.load(root=arguments.root)
    print("for each outputscale over the noise: errors (log loss)")
    for name, candidate in CANDIDATES[arguments.size].items():
        print(f"{name}: {report(candidate, images, labels)}", flush=True)


if __name__ == "__main__":
    main()
