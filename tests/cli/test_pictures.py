"""Pictures as people have them give the labels of the clean ones."""

import json
import os
import struct
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps
from scipy import ndimage

import torch_structprior as sp
from torch_structprior.cli import borders, images


@pytest.fixture
def labels_of(run, model, digits, tmp_path):
    """Save each digit as `draw` makes it, and give the labels and the messages."""

    def call(draw, *options, model=model, suffix="png", **saving):
        files = [tmp_path / f"{number}.{suffix}" for number in range(len(digits))]
        for digit, file in zip(digits, files, strict=True):
            Image.fromarray(draw(digit)).save(file, **saving)
        status, out, err = run("predict", model, *files, "--json", *options)
        assert status == 0, err
        return [row["label"] for row in json.loads(out)], err

    return call


@pytest.fixture(scope="module")
def clean(model, digits):
    return sp.load(model).predict(digits / 255).tolist(), ""


def inked(colour, alpha):
    return np.dstack([np.broadcast_to(np.uint8(colour), (28, 28, 3)), alpha])


RAINBOW = np.random.default_rng(0).integers(256, size=(28, 28, 3))
FORMS = {
    "black": (lambda d: inked(0, d), {}),
    "blue": (lambda d: inked((20, 40, 200), d), {}),
    "many colours": (lambda d: inked(RAINBOW, d), {}),
    "black key": (lambda d: d, {"transparency": 0}),
    "white key": (lambda d: 255 - d, {"transparency": 255}),
    "grey key": (lambda d: np.where(d, d, 77), {"transparency": 77}),
    "16-bit key": (lambda d: np.where(d, d * np.uint16(257), 40000), {"transparency": 40000}),
    "colour key": (lambda d: np.dstack([np.where(d, d, 255), d, d]), {"transparency": (255, 0, 0)}),
    "tga": (lambda d: d, {"suffix": "tga"}),
}


@pytest.mark.parametrize(("draw", "saving"), FORMS.values(), ids=FORMS)
def test_transparency_and_formats(labels_of, clean, draw, saving):
    assert labels_of(draw, **saving) == clean


@pytest.mark.parametrize(
    ("draw", "cure"),
    [
        (lambda d: d * np.uint16(16), "--scale 4095"),
        (lambda d: 255 - d, "--invert"),
        (lambda d: np.uint8(100 - d * 0.3), "--fit"),
        (lambda d: d // 16, "--scale 15"),
    ],
)
def test_a_warning_names_a_flag_that_cures_it(labels_of, clean, draw, cure):
    assert cure.split()[0] in labels_of(draw)[1]
    assert labels_of(draw, *cure.split()) == clean


def drawn(digit):
    ink = ndimage.zoom(digit / 255, 4, order=1)
    return np.pad(ink, ((20, 50), (110, 20)))


def photographed(digit):
    ink = drawn(digit)
    paper = np.linspace(120, 220, ink.shape[1]) * (1 - 0.7 * ink)
    paper[:, :15] = paper[-15:] = 50  # the table
    paper[10:12, 40:42] = 30  # a speck
    return np.uint8(paper + np.random.default_rng(0).normal(0, 4, ink.shape))


@pytest.mark.parametrize(
    "draw",
    [
        photographed,
        lambda d: np.uint8(255 * drawn(d)),
        lambda d: np.uint8(np.dstack([0 * drawn(d), 255 * drawn(d)])),
    ],
)
def test_fit(labels_of, clean, draw):
    assert labels_of(draw, "--fit") == clean


def trained_on(x, path):
    features = sp.RandomFourierFeatures(x[0].size, (60,), 4 * float(x.max()))
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((60,)), 100.0), features)
    sp.save(model.fit(x, range(len(x))), path)
    return path


@pytest.mark.parametrize("flat", [False, True])
def test_a_model_trained_with_channels_last(labels_of, digits, tmp_path, flat):
    def tinted(digit):
        return np.uint8(digit[..., None] * [1, 0.2, 0.6])

    x = tinted(digits)
    model = trained_on(x.reshape(6, -1) if flat else x, tmp_path / "m")
    assert labels_of(tinted, model=model) == ([*range(6)], "")


def test_fit_follows_the_trainings_own_placing(labels_of, digits, tmp_path):
    model = trained_on(np.pad(200 - digits // 2, ((0, 0), (2, 14), (9, 1)), "edge"), tmp_path / "m")
    assert labels_of(photographed, "--fit", model=model) == ([*range(6)], "")


def test_fit_with_a_model_that_has_no_ink_summary(labels_of, clean, model, tmp_path):
    old = sp.load(model)
    summary = json.loads(bytes(old.summary.tolist()))
    summary["inputs"] = summary["inputs"][:6]  # as version 1 has it
    encoded = old.summary.new_tensor(list(json.dumps(summary).encode()))
    old.load_state_dict(old.state_dict() | {"summary": encoded})
    sp.save(old, tmp_path / "m")
    assert labels_of(photographed, "--fit", model=tmp_path / "m") == clean


@pytest.mark.parametrize(
    "change",
    [
        lambda x: (x > 99).astype(int),
        lambda x: x.astype(np.uint16),
        lambda x: x // 15,
        lambda x: x * np.uint16(16),
    ],
)
def test_a_models_own_training_array(run, digits, tmp_path, change):
    np.save(tmp_path / "x.npy", change(digits))
    model = trained_on(change(digits), tmp_path / "m")
    _, out, err = run("predict", model, tmp_path / "x.npy", "--json")
    expected = sp.load(model).predict_proba(change(digits)).amax(1)
    assert np.allclose([row["probability"] for row in json.loads(out)], expected, atol=1e-4)
    assert not err


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_turned_pictures(tmp_path, suffix, orientation):
    image = Image.fromarray(np.arange(24, dtype=np.uint8).reshape(4, 6))
    image.getexif()[0x112] = orientation
    image.save(tmp_path / f"x.{suffix}", exif=image.getexif())
    upright = np.asarray(ImageOps.exif_transpose(image))
    found = images.read_exact(str(tmp_path / f"x.{suffix}"), upright.shape)
    assert np.array_equal(found.planes[0], upright)


def test_a_cameras_jpeg_is_its_first_frame(tmp_path):
    first, second = (Image.new("RGB", (8, 8), colour) for colour in ("white", "black"))
    first.save(tmp_path / "x.jpg", "MPO", save_all=True, append_images=[second])
    assert images.read_exact(str(tmp_path / "x.jpg"), (8, 8)).planes.min() == 255


@pytest.mark.parametrize(("bits", "row", "key"), [(1, 0x40, 1), (2, 0x20, 2), (4, 0x09, 9)])
def test_keys_in_grey_files_of_few_bits(tmp_path, bits, row, key):
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", 2, 1, bits, 0, 0, 0, 0),
        b"tRNS" + struct.pack(">H", key),
        b"IDAT" + zlib.compress(bytes([0, row])),
        b"IEND",
    ]
    body = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    (tmp_path / "x.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))
    assert images.read_exact(str(tmp_path / "x.png"), (1, 2)).alpha.tolist() == [[1, 0]]


def test_a_folder_loses_nothing_silently(run, model, digits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "Popen", None)
    for name in ("in", "in/locked", "elsewhere"):
        os.mkdir(name)
    image = Image.fromarray(digits[0])
    for name in ("in/a.pcx", "in/z.png", "elsewhere/b.png"):
        image.save(name)
    image.save("in/bare", "PNG")
    image.save("in/postscript.png", "EPS")
    Path("in/notes.csv").write_text("a,b")
    for name, target in {"linked": "../elsewhere", "circle": ".", "gone.png": "nothing"}.items():
        os.symlink(target, f"in/{name}")
    scan = os.scandir

    def locking(path):  # permissions would not stop root
        if path.endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return scan(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", locking)
        status, out, err = run("predict", model, "in", "--json")
    found = [Path(row["input"]).as_posix() for row in json.loads(out)]
    assert status == 1 and found == ["in/a.pcx", "in/bare", "in/linked/b.png", "in/z.png"]
    named = (
        "gone.png cannot",
        "locked cannot",
        "postscript.png is",
        "notes.csv, of an unsupported",
    )
    assert all(words in line for words, line in zip(named, err.splitlines(), strict=True))


@pytest.mark.parametrize("options", [[], ["--fit"]])
def test_an_array_with_transparency_is_not_read_as_many_pictures(run, model, tmp_path, options):
    np.save(tmp_path / "rgba.npy", np.ones((30, 40, 4), np.uint8))
    status, _, err = run("predict", model, tmp_path / "rgba.npy", *options)
    assert status == 1 and "array[..., :3]" in err


def enlarged(digit, margin=60):
    return np.pad(np.asarray(Image.fromarray(digit).resize((140, 140), Image.BICUBIC)), margin)


def partly_erased(digit):
    alpha, colour = enlarged(digit), np.zeros((260, 260, 3), np.uint8)
    alpha[5:50, 10:200] = colour[5:50, 10:200] = 255
    return np.dstack([colour, alpha])


def in_a_box(digit):
    return np.pad(np.pad(255 - enlarged(digit, 20), 3), 30, constant_values=255)


def in_a_figure(digit):
    return np.pad(enlarged(digit, 0), ((20, 20), (60, 60)), constant_values=255)


@pytest.mark.parametrize("draw", [partly_erased, in_a_box, in_a_figure])
def test_what_is_not_ink(labels_of, clean, draw):
    assert labels_of(draw, "--fit") == clean


def test_a_square_symbol_is_no_border():
    zero = np.pad(np.pad(np.zeros((60, 40)), 6, constant_values=1), 20)[None]
    eight = zero.copy()
    eight[0, 53:59, 20:72] = 1
    assert all(borders.inside_border(symbol).shape == symbol.shape for symbol in (zero, eight))


def test_a_model_of_one_coloured_pen_reads_another(labels_of, clean, tmp_path):
    x, y, _, _ = (tensor[:1500].numpy() for tensor in sp.datasets.load())
    features = sp.LayeredFourierFeatures((3, 28, 28))
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(features.shape)), features)
    sp.save(model.fit(np.stack([1 - x, 1 - x, np.ones_like(x)], 1), y), tmp_path / "blue")
    assert labels_of(lambda d: 255 - enlarged(d), "--fit", model=tmp_path / "blue") == clean
