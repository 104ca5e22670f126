"""A file's shades are the same to `train` and `predict`, at any depth; and names stay text."""

import csv
import io
import json
import struct
import sys
import zlib

import numpy as np
import pytest
from PIL import Image

import torch_structprior as sp
from torch_structprior.cli import folder, images

SHADES = np.random.default_rng(0).integers(16, size=(16, 16)) / 15  # exact in 4, 8, 12 and 16 bits


def packed(values, bits, order):
    """Rows of samples, with the most significant bit first."""
    if bits % 8 == 0:
        return values.astype(f"{order}{values.dtype.kind.replace('i', 'u')}{bits // 8}").tobytes()
    return np.packbits(values[..., None] >> np.arange(bits)[::-1] & 1).tobytes()


def tiff(values, bits, photometric=1, order="<", deflate=False):
    data, samples = packed(values, bits, order), values.size // SHADES.size
    data = zlib.compress(data) if deflate else data
    tags = {256: 16, 257: 16, 258: bits, 259: 8 if deflate else 1, 262: photometric, 273: 8}
    tags |= {277: samples, 278: 16, 279: len(data), 339: 3 if values.dtype.kind == "f" else 1}
    entries = b"".join(struct.pack(f"{order}HHIHH", tag, 3, 1, n, 0) for tag, n in tags.items())
    head = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(data))
    return head + data + struct.pack(f"{order}H", len(tags)) + entries + bytes(4)


def png(values, bits):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    head = b"IHDR" + struct.pack(">IIBBBBB", 16, 16, bits, 2 * (values.ndim == 3), 0, 0, 0)
    rows = b"IDAT" + zlib.compress(b"".join(b"\0" + packed(row, bits, ">") for row in values))
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (head, rows, b"IEND")))


def grey(white, shades=SHADES):
    return np.rint(shades * white).astype(int)


def colour(white):
    return np.dstack([grey(white)] * 3)


FILES = {  # the contents, and the --scale that is passed
    "bytes among 12-bit files": (png(grey(255), 8), 4095),
    "4-bit PNG": (png(grey(15), 4), 15),
    "12 of 16 bits": (png(grey(4095), 16), 4095),
    "16-bit colour PNG": (png(colour(65535), 16), None),
    "12 of 16 bits in a colour PNG": (png(colour(4095), 16), 4095),
    "12 of 16 bits in a colour TIFF": (tiff(colour(4095), 16, 2), 4095),
    "the same, big-endian": (tiff(colour(4095), 16, 2, ">"), 4095),
    "the same, compressed": (tiff(colour(4095), 16, 2, ">", deflate=True), 4095),
    "12-bit TIFF": (tiff(grey(4095), 12), None),
    "32-bit TIFF": (tiff(grey(150_000), 32), 150_000),
    "12-bit PGM": (b"P5 16 16 4095\n" + packed(grey(4095), 16, ">"), 4095),
    "16-bit PGM": (b"P5 16 16 65535\n" + packed(grey(65535), 16, ">"), None),
    "negative, 4 bits": (tiff(grey(15, 1 - SHADES), 4, 0), None),
    "negative, 8 bits": (tiff(grey(255, 1 - SHADES), 8, 0), None),
    "negative, 4 of 8 bits": (tiff(grey(15, 1 - SHADES), 8, 0), 15),
    "negative, 16 bits": (tiff(grey(65535, 1 - SHADES), 16, 0), None),
    "negative, compressed": (tiff(grey(65535, 1 - SHADES), 16, 0, deflate=True), None),
    "negative, 12 of 16 bits": (tiff(grey(4095, 1 - SHADES), 16, 0), 4095),
    "negative floats": (tiff(1 - SHADES, 32, 0), None),
    "negative floats to 255": (tiff(255 - 255 * SHADES, 32, 0), 255),
}


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    """A model file, and its top probability for SHADES."""
    x = np.random.default_rng(1).random((20, 16, 16))
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((16, 16))))
    path = tmp_path_factory.mktemp("linear") / "model"
    sp.save(model.fit(x, x[:, :8].sum((1, 2)) > x[:, 8:].sum((1, 2))), path)
    return path, model.predict_proba(SHADES[None]).max().item()


@pytest.mark.parametrize(("contents", "scale"), FILES.values(), ids=FILES)
def test_both_commands_read_the_same_shades(run, linear, tmp_path, contents, scale):
    (file := tmp_path / "picture").write_bytes(contents)
    assert np.abs(folder._shades(str(file), scale) - SHADES).max() < 1e-6
    status, out, err = run(
        "predict", linear[0], file, "--json", *(["--scale", scale] * bool(scale))
    )
    assert (status, err) == (0, "")
    assert json.loads(out)[0]["probability"] == pytest.approx(linear[1], abs=1e-5)


def test_an_array_of_bytes_among_12_bit_ones(run, linear, tmp_path):
    np.save(tmp_path / "a.npy", grey(255).astype(np.uint8))
    np.save(tmp_path / "b.npy", grey(4095).astype(np.uint16))
    rows = json.loads(run("predict", linear[0], tmp_path, "--json", "--scale", 4095)[1])
    assert [row["probability"] for row in rows] == pytest.approx([linear[1]] * 2, abs=1e-5)


@pytest.mark.parametrize("photometric", [0, 1])
def test_one_bit_among_masks(tmp_path, photometric):
    mask = grey(1)
    (tmp_path / "x").write_bytes(tiff(mask if photometric else 1 - mask, 1, photometric))
    assert (folder._shades(str(tmp_path / "x"), 1) == mask).all()
    assert images.read_any(str(tmp_path / "x"), 16).white == 1


def test_pixels_brighter_than_the_scale(run, tmp_path):
    pictures = np.random.default_rng(0).integers(240, size=(10, 16, 16), dtype=np.uint8)
    for number, pixels in enumerate(pictures):
        (home := tmp_path / "data" / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(home / f"{number}.png")
    model, flags = tmp_path / "model", ("--scale", 200, "--json")
    run("train", "--dataset", "folder", "--root", tmp_path / "data", "--output", model, *flags)
    (row,) = json.loads(run("predict", model, home / "9.png", *flags)[1])
    expected = sp.load(model).predict_proba(pictures[9:] / 200).max().item()
    assert row["probability"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.skipif(sys.platform == "win32", reason="it forbids these names")
def test_control_characters_end_no_cell_and_no_message(run, linear, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"a{mark}=1.png" for mark in '\r\n\t;,"\x0b\x1b']
    for name in (*names, "\n=1.png"):
        (tmp_path / name).write_bytes(png(grey(255), 8))
    (tmp_path / "\x1b[2J\n.txt").touch()
    _, out, err = run("predict", linear[0], ".")
    rows = list(csv.reader(io.StringIO(out, newline="")))
    assert [row[0] for row in rows] == ["input", "./\n=1.png", *sorted(names)]
    assert out.count('\n"') == len(names) + 1
    assert err.count("\n") == 1 and r"\x1b[2J" in err
