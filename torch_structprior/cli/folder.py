"""`--dataset folder`: a subfolder of pictures for each class, read as they are needed."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from . import images
from .appearance import TOO_BRIGHT
from .files import Problems, visible, walk
from .transparency import opaque

PAPER = 1.0  # the shade behind transparent parts
DECODED_SIDE = 128  # pixels to which a JPEG may be shrunk while it is decoded, which is quick
_MOST_PIXELS = 32 * 32  # about the size that the features were chosen for
_TEST_SHARE = 0.2  # of each class, where no pictures are set aside for testing
_TRAIN_WORDS = ("train", "training")
_TEST_WORDS = ("test", "testing", "val", "valid", "validation")
_BATCH = 256  # pictures decoded at a time. The first batch settles the size, colour and spread
_TOO_DIM = 0.07  # a picture's brightest pixel over white; 12 bits of 16 are 1/16
_ODD_SHARE = 0.1  # warn of the scale if a larger share of the pictures is too dim or too bright

Listing = dict[str, list[str]]  # the files of each class


class Pictures:
    """Labelled files, as inputs of one shape."""

    def __init__(
        self, listing: Listing, seed: int, scale: float | None, problems: Problems
    ) -> None:
        files = [file for files in listing.values() for file in files]
        labels = np.repeat(list(listing), [len(files) for files in listing.values()])
        # Shuffled, because the classifier learns how the images look from the first few.
        order = np.random.default_rng([seed, 3]).permutation(len(files))
        self._files, self._labels = np.array(files, object)[order], labels[order]
        self._scale, self._problems = scale, problems
        self.shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self._files)

    def batches(self, indices: np.ndarray) -> Iterator[tuple[Tensor, np.ndarray]]:
        """Without the files that cannot be read, which are reported."""
        for start in range(0, len(indices), _BATCH):
            kept, inputs = [], []
            for index in indices[start : start + _BATCH]:
                try:
                    inputs.append(_shaped(_shades(self._files[index], self._scale), self.shape))
                    kept.append(index)
                except ValueError as error:
                    self._problems.fail(error)
            if kept:
                yield torch.from_numpy(np.stack(inputs)), self._labels[kept]

    def settle_shape(self, least_side: int) -> np.ndarray:
        """Set `shape` from the median size of a sample, and return that sample resized to it."""
        sizes, small, errors, odd = [], [], [], []
        for file in self._files[:_BATCH]:
            try:
                planes = _shades(file, self._scale)
            except ValueError as error:  # reported when its turn comes
                errors.append(error)
                continue
            sizes.append(planes.shape[1:])
            brightest = planes.max()
            if 0 < brightest < _TOO_DIM or brightest > TOO_BRIGHT:
                odd.append((file, brightest))
            height, width = (min(side, DECODED_SIDE // 2) for side in sizes[-1])
            small.append(images.resized(planes, (height, width)))
        if not small:
            raise ValueError(f"none of the first {len(errors)} pictures can be read: {errors[0]}")
        if len(odd) > _ODD_SHARE * len(small):
            self._problems.warn(
                f"{odd[0][0]} and others look wrongly scaled: its brightest pixel is "
                f"{odd[0][1]:.2g} times white. Give the value of white with --scale, as 4095 for "
                "12 bits, or 1 for masks"
            )
        typical: np.ndarray = np.median(sizes, axis=0)
        typical *= min(1, math.sqrt(_MOST_PIXELS / typical.prod()))
        size = tuple(max(round(side), least_side) for side in typical.tolist())
        is_coloured = any(np.ptp(planes, axis=0).max() > images.SAME_SHADE for planes in small)
        self.shape = (3, *size) if is_coloured else size
        return np.stack([_shaped(planes, self.shape) for planes in small])


def _shades(file: str, scale: float | None) -> np.ndarray:
    picture = images.read_any(file, DECODED_SIDE)
    if not np.isfinite(picture.planes).all():
        raise ValueError(f"{file} holds NaN or inf")
    white = images.given_scale(scale, picture.largest) or picture.white
    return opaque(picture.shades(white), picture.alpha, None, PAPER)


def _shaped(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    small = images.resized(planes, (shape[-2], shape[-1]))
    small = images.with_channels(small, 3 if len(shape) == 3 else 1)
    return np.minimum(small, planes.max()).reshape(shape)  # rounding must not pass white


def train_and_test(
    root: str, seed: int, scale: float | None, problems: Problems
) -> tuple[Pictures, Pictures]:
    """From the root's train and test folders if it has them, and otherwise by a seeded split."""
    root = str(Path(root).expanduser())
    if not os.path.isdir(root):
        raise FileNotFoundError(f"--root is {root}, but there is no such folder")
    home, held_out = _splits(root, problems)
    train = _classes(home, problems)
    if len(train) < 2:
        raise ValueError(
            f"{home} has pictures in {len(train)} subfolders, "
            "but needs one for each of at least two classes, as in cat/1.png and dog/1.png"
        )
    if held_out is None:
        train, test = _split(train, seed)
        if not any(test.values()):
            raise ValueError(f"{root} has one picture of each class, so none to test on; add more")
    else:
        test = _classes(held_out, problems)
        if not test:
            raise ValueError(
                f"{held_out} has no subfolders of pictures; sort them by class, or move it away"
            )
        if unknown := sorted(test.keys() - train.keys()):
            raise ValueError(
                f"{held_out} has the classes {unknown}, but {home} does not; give the "
                "subfolders the same names in both"
            )
    return Pictures(train, seed, scale, problems), Pictures(test, seed, scale, problems)


def _splits(root: str, problems: Problems) -> tuple[str, str | None]:
    """The folder of the training classes, and that of the test classes if there is one."""
    folders = _subfolders(root)
    training, testing = _named(folders, _TRAIN_WORDS), _named(folders, _TEST_WORDS)
    # "train" is a class, such as the vehicle, unless it has subfolders. A longer name, such as
    # "toy_train", also needs a test folder beside it to count as a split.
    sorted_by_class = [
        name
        for name in training
        if _subfolders(folders[name]) and (testing or name.lower() in _TRAIN_WORDS)
    ]
    others = [name for name in folders if name not in (*training, *testing)]
    if not sorted_by_class:
        if training and testing and not others:
            raise ValueError(
                f"{folders[training[0]]} has no subfolders, but needs one for each class, as in "
                f"{training[0]}/cat/1.png; sort the pictures by class"
            )
        return root, None
    for name in (*others, *(name for name in training if name != sorted_by_class[0])):
        problems.warn(f"{folders[name]} is left out, since the classes are in {sorted_by_class[0]}")
    return folders[sorted_by_class[0]], folders[testing[0]] if testing else None


def _named(names: Iterable[str], words: tuple[str, ...]) -> list[str]:
    """The names that hold one of these words, as "seg_test" does. The plainest come first."""
    parts = {name: re.split("[^a-z]+", name.lower()) for name in sorted(names, key=len)}
    return list(dict.fromkeys(name for word in words for name in parts if word in parts[name]))


def _subfolders(folder: str) -> dict[str, str]:
    return {entry.name: entry.path for entry in visible(folder) if entry.is_dir()}


def _classes(folder: str, problems: Problems) -> Listing:
    listing: Listing = {}
    for file in walk(folder, images.is_image, problems):
        name, separator, _ = file.removeprefix(os.path.join(folder, "")).partition(os.sep)
        if separator:
            listing.setdefault(name, []).append(file)
        else:
            problems.skip(file, "outside the classes' subfolders")
    return listing


def _split(listing: Listing, seed: int) -> tuple[Listing, Listing]:
    """Every class keeps a picture for training, and gives one for testing if it has two."""
    random, train, test = np.random.default_rng([seed, 2]), {}, {}
    for name, files in listing.items():
        count = min(math.ceil(_TEST_SHARE * len(files)), len(files) - 1)
        shuffled = random.permutation(np.array(files, object)).tolist()
        test[name], train[name] = shuffled[:count], shuffled[count:]
    return train, test
