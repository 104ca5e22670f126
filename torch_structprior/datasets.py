"""MNIST and its look-alikes, through torchvision or from the sample in the package."""

import contextlib
import importlib.resources
import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

__all__ = ["Images", "load"]

CLASSES = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "kmnist": "KMNIST"}


class Images(NamedTuple):
    """Float32 images `(N, 28, 28)` with values in [0, 1], and int64 labels `(N,)`."""

    train_x: Tensor
    train_y: Tensor
    test_x: Tensor
    test_y: Tensor

    def __repr__(self) -> str:
        return f"Images({len(self.train_y)} for training, {len(self.test_y)} for testing)"


def load(
    name: str = "mnist", root: str | os.PathLike[str] | None = None, download: bool = False
) -> Images:
    """The data set "mnist", "fashion-mnist" or "kmnist" from the torchvision folder `root`.

    Nothing is fetched unless `download` is set; `root` is then "data" by default. With neither,
    this is a sample of 4,000 training and 1,000 test digits from MNIST (LeCun, Cortes and Burges).
    """
    if name not in CLASSES:
        raise ValueError(f"name is {name!r}, but must be one of {list(CLASSES)}")
    if root is not None or download:
        folder = Path(root or "data").expanduser()
        parts = [part for train in (True, False) for part in _split(name, folder, train, download)]
    elif name == "mnist":
        source = importlib.resources.files(__package__) / "data" / "mnist_sample.npz"
        with source.open("rb") as file, np.load(file) as arrays:
            parts = [torch.from_numpy(arrays[field]) for field in Images._fields]
    else:
        raise ValueError(f"the package has no sample of {name}; give a root folder, or download it")
    return Images(*(p.float().div_(255) if p.ndim == 3 else p.long() for p in parts))


def _split(name: str, root: Path, train: bool, download: bool) -> tuple[Tensor, Tensor]:
    import torchvision

    folder = root / CLASSES[name] / "raw"
    prefix = "train" if train else "t10k"
    files = [folder / f"{prefix}-images-idx3-ubyte", folder / f"{prefix}-labels-idx1-ubyte"]
    for file in files:
        if file.exists():
            _require_whole(file)
        elif not download:
            raise FileNotFoundError(
                f"{file} is missing; check the root, or fetch it with --download"
            )
    try:
        with contextlib.redirect_stdout(sys.stderr):
            found = getattr(torchvision.datasets, CLASSES[name])(root, train, download=download)
    except RuntimeError as error:
        raise OSError(f"could not get {name} in {root}: {error}") from error
    if len(found.data) != len(found.targets):
        raise ValueError(f"{files[0]} has {len(found.data)} images for {len(found.targets)} labels")
    return found.data, found.targets


def _require_whole(file: Path) -> None:
    """torchvision meets a cut-off file with a bare assertion or a failed reshape."""
    order = 3 if "images" in file.name else 1
    with file.open("rb") as stream:
        header = stream.read(4 + 4 * order)
    sizes = [int.from_bytes(header[i : i + 4], "big") for i in range(4, 4 + 4 * order, 4)]
    expected, found = 4 + 4 * order + int(np.prod(sizes, dtype=object)), file.stat().st_size
    if header[:4] != bytes([0, 0, 8, order]) or found != expected:
        raise ValueError(
            f"{file} is cut off or damaged: it has {found} bytes, which its header does not "
            "describe; delete it and fetch it again with --download"
        )
