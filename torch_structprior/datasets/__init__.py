"""MNIST and its look-alikes, from their IDX files or from the sample in the package."""

import contextlib
import importlib.resources
import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import idx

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
    """The data set "mnist", "fashion-mnist" or "kmnist" from the folder `root`.

    That is torchvision's root, or any folder with the four IDX files, which may be gzipped.
    Nothing is fetched unless `download` is set; `root` is then "data" by default. With neither,
    this is a sample of 4,000 training and 1,000 test digits from MNIST (LeCun, Cortes and Burges).
    """
    if name not in CLASSES:
        raise ValueError(f"name is {name!r}, but must be one of {list(CLASSES)}")
    if root is not None or download:
        folder = Path(root or "data").expanduser()
        parts = [part for train in (True, False) for part in _split(name, folder, train, download)]
    elif name == "mnist":
        source = importlib.resources.files("torch_structprior") / "data" / "mnist_sample.npz"
        with source.open("rb") as file, np.load(file) as arrays:
            parts = [torch.from_numpy(arrays[field]) for field in Images._fields]
    else:
        raise ValueError(f"the package has no sample of {name}; give a root folder, or download it")
    return Images(*(p.float().div_(255) if p.ndim == 3 else p.long() for p in parts))


def _split(name: str, root: Path, train: bool, download: bool) -> tuple[Tensor, Tensor]:
    home, prefix = root / CLASSES[name] / "raw", "train" if train else "t10k"
    # The look-alikes share their file names, so a download trusts only a folder with its name.
    named = [home, home.parent, root / name / "raw", root / name]
    folders = named if download else [*named, root / "raw", root]
    found = []
    for stem, order in ((f"{prefix}-images-idx3-ubyte", 3), (f"{prefix}-labels-idx1-ubyte", 1)):
        file = idx.find(stem, folders)
        if file is None and not download:
            raise FileNotFoundError(
                f"{stem} is missing from {home} and from {root}; check the root, fetch it with "
                "--download (download=True), or for a folder of pictures run structprior with "
                "--dataset folder"
            )
        if file is None:
            _download(name, root)
        found.append(torch.from_numpy(idx.read(file or home / stem, order)))
    images, labels = found
    if len(images) != len(labels):
        raise ValueError(
            f"the {prefix} files in {root} have {len(images)} images for {len(labels)} labels"
        )
    return images, labels


def _download(name: str, root: Path) -> None:
    import torchvision

    try:
        with contextlib.redirect_stdout(sys.stderr):
            getattr(torchvision.datasets, CLASSES[name])(root, download=True)
    except RuntimeError as error:
        raise OSError(f"could not get {name} in {root}: {error}") from error
