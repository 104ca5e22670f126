"""What the commands share: the device, the data and the progress bar."""

import argparse
import math
import sys
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .. import datasets
from .._checks.arrays import Shape
from .._dense.products import CHUNK_ROWS
from . import folder
from .files import Problems

_MNIST_SPREAD = 0.26  # the root of the mean variance of its pixels


def note(message: str) -> None:
    print(message, file=sys.stderr)


def progress(total: int, unit: str, shown: bool = True) -> tqdm:
    """A bar on standard error, if that is a terminal."""
    return tqdm(total=total, unit=f" {unit}", leave=False, disable=None if shown else True)


def chosen_device(name: str | None) -> torch.device:
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, colon, number = name.partition(":")
    if kind not in ("cpu", "cuda") or (colon and not number.isdecimal()):
        raise ValueError(f"--device is {name!r}, but must be cpu, cuda or cuda:N")
    count = torch.cuda.device_count() if kind == "cuda" else 0
    if kind == "cuda" and int(number or 0) >= count:
        raise ValueError(f"--device is {name}, but {count} CUDA devices are available; use cpu")
    return torch.device(name)


class Split(Protocol):
    """Labelled images of one shape."""

    shape: Shape

    def __len__(self) -> int: ...
    def batches(self, indices: np.ndarray) -> Iterator[tuple[Tensor, np.ndarray]]: ...


class _InMemory:
    def __init__(self, images: Tensor, labels: Tensor) -> None:
        self._images, self._labels, self.shape = images, labels.numpy(), tuple(images.shape[1:])

    def __len__(self) -> int:
        return len(self._labels)

    def batches(self, indices: np.ndarray) -> Iterator[tuple[Tensor, np.ndarray]]:
        for start in range(0, len(indices), CHUNK_ROWS):
            batch = indices[start : start + CHUNK_ROWS]
            yield self._images[torch.from_numpy(batch)], self._labels[batch]


class Data(NamedTuple):
    train: Split
    test: Split
    chosen: np.ndarray  # the indices of the images to train on
    spread: float  # the pixels' standard deviation over MNIST's, on which lengthscales were chosen


def with_progress(
    split: Split, indices: np.ndarray, shown: bool = True
) -> Iterator[tuple[Tensor, np.ndarray]]:
    with progress(len(indices), "images", shown) as bar:
        for images, labels in split.batches(indices):
            yield images, labels
            bar.update(len(labels))


def chosen_data(
    arguments: argparse.Namespace, default_size: int | None, problems: Problems, least_side: int = 1
) -> Data:
    """Pictures from a folder are enlarged to `least_side` if they are smaller."""
    train: Split
    test: Split
    if arguments.dataset != "folder":
        if arguments.scale is not None:
            raise ValueError("--scale is for --dataset folder; leave it out")
        images = datasets.load(arguments.dataset, arguments.root, arguments.download)
        train, test, spread = _InMemory(*images[:2]), _InMemory(*images[2:]), 1.0
    elif arguments.root is None or arguments.download:
        raise ValueError(
            "--dataset folder reads your own pictures; give --root DIR, and no --download"
        )
    else:
        pictures, test = folder.train_and_test(
            arguments.root, arguments.seed, arguments.scale, problems
        )
        sample = pictures.settle_shape(least_side)
        train, test.shape = pictures, pictures.shape
        spread = math.sqrt(sample.var(0).mean()) / _MNIST_SPREAD or 1.0
    available = len(train)
    size = arguments.train_size or min(default_size or available, available)
    if size > available:
        cure = "; for the full set, add --root data --download" if _uses_sample(arguments) else ""
        raise ValueError(f"--train-size is {size}, but there are only {available} images{cure}")
    return Data(train, test, chosen_indices(available, size, arguments.seed), spread)


def chosen_indices(available: int, size: int, seed: int) -> np.ndarray:
    order = np.random.default_rng([seed, 1]).permutation(available)
    return np.sort(order[:size])


def _uses_sample(arguments: argparse.Namespace) -> bool:
    return arguments.root is None and not arguments.download


def announce_sample(arguments: argparse.Namespace) -> None:
    if _uses_sample(arguments):
        note(
            "These results use the sample in the package: 4,000 training and 1,000 test digits of "
            "MNIST (LeCun, Cortes and Burges). For the full set, add --root data --download."
        )
