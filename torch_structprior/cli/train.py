"""Train one classifier, report its test accuracy, and save it if asked."""

import argparse
import contextlib
import datetime
import json
import math
import os
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .. import structures
from .._checks.arrays import Shape
from ..classifier import StructuredClassifier, save
from ..classifier.calibration import calibration_error
from ..classifier.file_format import writable
from ..classifier.model import mark_as_resized, training_summary
from ..features import LayeredFourierFeatures, PatchFourierFeatures, RandomFourierFeatures
from ..inference.prior import StructuredPrior
from .common import (
    Split,
    announce_sample,
    chosen_data,
    chosen_device,
    note,
    with_progress,
)
from .compare import whole_image_features
from .files import Problems

# Chosen on a validation split: see benchmarks/patch_search.py.
PATCH_SIZE = 9
PATCH_FEATURES = 896
CELLS = 3  # along each side: the positions in a cell share their weights
PATCH_OUTPUTSCALE = 1e-2
PATCH_LENGTHSCALE = 2.0


class Layered(NamedTuple):
    """A size of `--features layered`. The tuples have a value for each layer."""

    features: tuple[int, ...]
    windows: tuple[int, ...]
    lengthscale: tuple[float, ...]

    def feature_map(
        self, image: tuple[int, ...], deskew: bool, seed: int
    ) -> LayeredFourierFeatures:
        return LayeredFourierFeatures(
            image,
            self.features,
            windows=self.windows,
            lengthscale=self.lengthscale,
            deskew=deskew,
            seed=seed,
        )


# Chosen on a validation split: see benchmarks/layered_search.py.
LAYERED = {
    "small": Layered((16, 128), (7, 3), (0.5, 0.9)),
    "large": Layered((64, 640), (8, 3), (0.5, 0.65)),
}

_LEAST_SIDE = 16  # pixels: smaller pictures are enlarged, to leave patches a grid of positions
_RANK_TIMEOUT = datetime.timedelta(minutes=10)  # long enough for one rank to download the data


def cell_labels(rows: int, columns: int, cells: int) -> Tensor:
    """`(rows, columns)` labels that cut a grid into `cells × cells` nearly equal blocks."""
    down, across = (torch.arange(size) * cells // size for size in (rows, columns))
    return down[:, None] * cells + across


def _model(
    arguments: argparse.Namespace, image: Shape, spread: float = 1.0
) -> StructuredClassifier:
    """`spread` is that of `Data`. Layered features do not depend on it."""

    def named(name: str, grid: tuple[int, ...]) -> structures.Structure:
        if name == "tied":
            return structures.tied(cell_labels(grid[0], grid[1], CELLS))
        return getattr(structures, name)(grid)

    def over_positions(name: str, shape: tuple[int, ...]) -> structures.Structure:
        return structures.kron(named(name, shape[:2]), structures.unstructured(shape[2:]))

    if arguments.features != "layered" and (arguments.size or arguments.deskew):
        option = "--size" if arguments.size else "--deskew"
        raise ValueError(
            f"{option} is for layered features, but --features is {arguments.features}; "
            "add --features layered"
        )
    default = 1.0
    features: LayeredFourierFeatures | PatchFourierFeatures | RandomFourierFeatures
    if arguments.features == "layered":
        size = LAYERED[arguments.size or "small"]
        features = size.feature_map(image, arguments.deskew, arguments.seed)
        structure: structures.Structure = structures.unstructured(features.shape)
        if arguments.structure not in (None, "unstructured"):
            structure = over_positions(arguments.structure, features.shape)
    elif arguments.features == "patch":
        lengthscale = PATCH_LENGTHSCALE * spread * math.sqrt(math.prod(image[:-2]))
        features = PatchFourierFeatures(
            image, PATCH_FEATURES, PATCH_SIZE, lengthscale=lengthscale, seed=arguments.seed
        )
        structure = over_positions(arguments.structure or "tied", features.shape)
        default = PATCH_OUTPUTSCALE
    else:
        features = whole_image_features(arguments, image, spread)
        structure = named(arguments.structure or "unstructured", features.shape)
    outputscale = default if arguments.outputscale is None else arguments.outputscale
    prior = StructuredPrior(structure, outputscale, arguments.slack)
    return StructuredClassifier(prior, features, arguments.noise)


@contextlib.contextmanager
def _ranks(device: torch.device) -> Iterator[tuple[int, int, torch.device]]:
    """This process's rank, the number of ranks and its device; under torchrun, joined up."""
    if int(os.environ.get("WORLD_SIZE", "1")) < 2:
        yield 0, 1, device
        return
    if device.type == "cuda":
        local = int(os.environ.get("LOCAL_RANK", "0"))
        device = device if device.index is not None else chosen_device(f"cuda:{local}")
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=_RANK_TIMEOUT)
    try:
        yield dist.get_rank(), dist.get_world_size(), device
    finally:
        dist.destroy_process_group()


def _evaluated(model: StructuredClassifier, test: Split) -> tuple[Tensor, Tensor]:
    """The top probability `(N, 1)` of each test image, and whether that class is the right one."""
    classes, confidence, correct = np.array(training_summary(model).classes), [], []
    for x, labels in with_progress(test, np.arange(len(test))):
        best, numbers = model.predict_proba(x).max(1)
        confidence += best.tolist()
        correct += (classes[numbers.numpy()] == labels).tolist()
    if not correct:
        raise ValueError("there are no test images that can be read")
    return torch.tensor(confidence)[:, None], torch.tensor(correct)


def run(arguments: argparse.Namespace, problems: Problems) -> None:
    if arguments.output is not None:
        writable(arguments.output)
    _model(arguments, (28, 28))  # so that a bad option fails before the data load
    with _ranks(chosen_device(arguments.device)) as (rank, size, device):
        # One rank of each machine downloads, and the others wait for it.
        waits = size > 1 and arguments.download and int(os.environ.get("LOCAL_RANK", "0")) > 0
        if waits:
            dist.barrier()
        data = chosen_data(
            arguments, None, problems, 1 if arguments.features == "rff" else _LEAST_SIDE
        )
        if size > 1 and arguments.download and not waits:
            dist.barrier()
        start = time.perf_counter()
        model = _model(arguments, data.train.shape, data.spread).to(device)
        batches = with_progress(data.train, data.chosen[rank::size], rank == 0)
        chooses = arguments.features == "layered" and arguments.outputscale is None
        model.fit(batches, learn="outputscale" if chooses else False)
    if rank:
        return
    if arguments.dataset == "folder":
        mark_as_resized(model)
    confidence, correct = _evaluated(model, data.test)
    result = {
        "accuracy": int(correct.sum()) / len(correct),
        "calibration_error": calibration_error(confidence, correct),
        "train_size": training_summary(model).inputs.samples,
        "test_size": len(correct),
        "seconds": round(time.perf_counter() - start, 2),
    }
    if arguments.output is not None:
        save(model, arguments.output)
        note(f"Saved the model to {arguments.output}")
    announce_sample(arguments)
    if arguments.json:
        print(json.dumps(result))
        return
    print(
        "accuracy {accuracy:.4f} and calibration error {calibration_error:.4f} on {test_size:,} "
        "test images, from {train_size:,} training images in {seconds:.1f} s".format(**result)
    )
