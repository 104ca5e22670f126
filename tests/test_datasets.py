import gzip
import struct

import numpy as np
import pytest
import torchvision

import torch_structprior as sp

IMAGES = np.random.default_rng(0).integers(256, size=(3, 4, 5), dtype=np.uint8)
CONTENTS = {
    "images-idx3": struct.pack(">4i", 2051, *IMAGES.shape) + IMAGES.tobytes(),
    "labels-idx1": struct.pack(">2i", 2049, 3) + bytes([7, 0, 2]),
}


def write(root, pattern, pack=bytes):
    for split in ("train", "t10k"):
        for kind, content in CONTENTS.items():
            name = f"{split}-{kind}-ubyte"
            file = root / pattern.format(name=name, dotted=name.replace("-idx", ".idx"))
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(pack(content))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "pattern",
    [
        "MNIST/raw/{name}",
        "mnist/{name}.gz",
        "raw/{name}",
        "{name}",
        "{dotted}.gz",
        "{name}/{dotted}",
    ],
)
def test_idx_files_as_people_have_them(tmp_path, pattern, pack):
    write(tmp_path, pattern, pack)
    data = sp.datasets.load(root=tmp_path)
    assert np.array_equal((data.test_x * 255).round(), IMAGES)
    assert data.train_y.tolist() == [7, 0, 2]


@pytest.mark.parametrize(
    "pack", [lambda b: b[:-1], lambda b: b + b"0", lambda b: gzip.compress(b)[:-9], lambda b: b""]
)
def test_damaged_idx_files(tmp_path, pack):
    write(tmp_path, "{name}", pack)
    with pytest.raises(ValueError, match="train-images-idx3-ubyte is cut off or damaged"):
        sp.datasets.load(root=tmp_path)


def test_a_download_does_not_take_another_sets_files(tmp_path, monkeypatch):
    write(tmp_path, "{name}", lambda content: b"")
    monkeypatch.setattr(
        torchvision.datasets, "KMNIST", lambda root, download: write(root, "KMNIST/raw/{name}")
    )
    assert len(sp.datasets.load("kmnist", tmp_path, download=True).test_y) == 3
