"""What the commands share: the device, the data and the progress bar."""

import argparse
import sys

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .. import datasets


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


def chosen_data(
    arguments: argparse.Namespace, default_size: int | None
) -> tuple[datasets.Images, Tensor]:
    """The data set, and the indices of the images to train on."""
    data = datasets.load(arguments.dataset, arguments.root, arguments.download)
    available = len(data.train_y)
    size = arguments.train_size or min(default_size or available, available)
    if size > available:
        cure = "; for the full set, add --root data --download" if _uses_sample(arguments) else ""
        raise ValueError(f"--train-size is {size}, but there are only {available} images{cure}")
    return data, chosen_indices(available, size, arguments.seed)


def chosen_indices(available: int, size: int, seed: int) -> Tensor:
    order = np.random.default_rng([seed, 1]).permutation(available)
    return torch.from_numpy(np.sort(order[:size]))


def _uses_sample(arguments: argparse.Namespace) -> bool:
    return arguments.root is None and not arguments.download


def announce_sample(arguments: argparse.Namespace) -> None:
    if _uses_sample(arguments):
        note(
            "These results use the sample in the package: 4,000 training and 1,000 test digits of "
            "MNIST (LeCun, Cortes and Burges). For the full set, add --root data --download."
        )
