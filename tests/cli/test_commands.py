import csv
import io
import json
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

import torch_structprior as sp
from torch_structprior.cli import _parser, choices, train

# Means of five seeds by dense float64 solves: unstructured, symmetric, Hankel and circulant.
REFERENCE = {
    (1e-6, "inf"): [0.620, 0.875, 0.912, 0.914],
    (1e-6, 0): [0.620, 0.420, 0.126, 0.119],
    (1e-3, "inf"): [0.915, 0.915, 0.916, 0.916],
    (1e-3, 0): [0.915, 0.876, 0.617, 0.471],
}


def test_compare_gives_the_reference_figures(run, mnist_root):
    status, out, err = run("compare", "--root", mnist_root, "--json")
    assert (status, err, len(json.loads(out))) == (0, "", 16)
    for row in json.loads(out):
        column = ["unstructured", "symmetric", "hankel", "circulant"].index(row["structure"])
        expected = REFERENCE[row["outputscale"], row["slack"]][column]
        assert abs(row["accuracy"] - expected) < 3 * (0.003 if expected > 0.85 else 0.025)


def test_compare_in_another_folder_prints_nothing_else(tmp_path):
    command = [sys.executable, "-m", "torch_structprior", "compare", "--train-size", "700"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0 and "slack inf (paper)" in result.stdout
    (line,) = result.stderr.splitlines()
    assert "LeCun" in line and "--download" in line


def test_train_is_calibrated_on_mnist(run, mnist_root):
    result = json.loads(run("train", "--root", mnist_root, "--json")[1])
    assert result["accuracy"] > 0.92 and result["calibration_error"] < 0.02


def test_train_with_patches(run, monkeypatch, tmp_path, digits):
    monkeypatch.setattr(train, "PATCH_FEATURES", 64)
    _, out, _ = run("train", "--features", "patch", "--json", "--output", tmp_path / "m")
    assert json.loads(out)["accuracy"] > 0.95
    np.save(tmp_path / "x.npy", digits)
    assert len(json.loads(run("predict", tmp_path / "m", tmp_path / "x.npy", "--json")[1])) == 6


def test_train_with_layers(run, tmp_path, digits):
    options = ["--features", "layered", "--deskew", "--train-size", 1000, "--json"]
    assert json.loads(run("train", *options, "--output", tmp_path / "m")[1])["accuracy"] > 0.96
    model = sp.load(tmp_path / "m")
    assert repr(model.feature_map) == repr(sp.LayeredFourierFeatures((28, 28), deskew=True))
    sp.save(model, tmp_path / "m", prediction_only=True)
    np.save(tmp_path / "x.npy", digits)
    rows = json.loads(run("predict", tmp_path / "m", tmp_path / "x.npy", "--json")[1])
    assert [row["label"] for row in rows] == model.predict(digits / 255).tolist()


def test_layers_choose_their_outputscale_unless_it_is_given(run, tmp_path):
    def outputscale(*options):
        run(
            "train",
            "--features",
            "layered",
            "--train-size",
            50,
            *options,
            "--output",
            tmp_path / "m",
        )
        return sp.load(tmp_path / "m").prior.outputscale.item()

    assert outputscale("--outputscale", 0.5) == 0.5
    assert outputscale("--noise", 4) == pytest.approx(4 * outputscale(), rel=1e-4)


@pytest.mark.parametrize("options", [["--deskew"], ["--features", "patch", "--size", "large"]])
def test_options_of_layered_features_are_not_ignored(run, options):
    status, out, err = run("train", *options)
    assert (status, out) == (1, "") and "add --features layered" in err


@pytest.mark.parametrize("name", choices.STRUCTURES)
def test_train_with_each_structure(run, name):
    status, out, _ = run(
        "train", "--structure", name, "--slack", "0.5", "--train-size", 400, "--json"
    )
    assert status == 0 and json.loads(out)["accuracy"] > 0.5


def test_every_form_gives_the_same_answer(run, model, digits, tmp_path):
    arrays = {
        "bytes": digits,
        "floats": digits / 255,
        "big_endian": (digits / 255).astype(">f4"),
        "words": digits.astype(np.uint16) * 257,
        "integers": digits.astype(int),
        "flat": digits.reshape(6, -1),
        "fortran": np.asfortranarray(digits),
        "first": digits[:, None],
        "last": digits[..., None],
        "colour": digits[..., None].repeat(3, -1),
    }
    for name, array in arrays.items():
        np.save(tmp_path / f"{name}.npy", array)
    for mode in ("L", "RGB", "RGBA", "LA", "P", "16", "single"):
        (tmp_path / mode).mkdir()
        for number, digit in enumerate(digits):
            if mode == "single":
                np.save(tmp_path / mode / f"{number}.npy", digit)
                continue
            wide = Image.fromarray(digit.astype(np.uint16) * 257)
            image = wide if mode == "16" else Image.fromarray(digit).convert(mode)
            image.save(tmp_path / mode / f"{number}.PNG")
    status, out, err = run("predict", model, tmp_path, "--json", "--batch-size", 4)
    rows, expected = json.loads(out), sp.load(model).predict_proba(digits / 255).max(1)
    assert (status, err) == (0, "")
    assert [row["label"] for row in rows] == expected.indices.tolist() * 17
    assert np.allclose(
        [row["probability"] for row in rows], expected.values.tolist() * 17, atol=1e-4
    )


def test_the_trainings_own_scale_and_colour(run, tmp_path):
    x = np.random.default_rng(0).integers(256, size=(30, 3, 6, 8), dtype=np.uint8)
    features = sp.PatchFourierFeatures((3, 6, 8), 4, 3, lengthscale=500)
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(features.shape)), features)
    sp.save(model.fit(x, ["cat", "=dog"] * 15), tmp_path / "m")
    Image.fromarray(x[1].transpose(1, 2, 0)).save(tmp_path / "x.png")
    _, out, _ = run("predict", tmp_path / "m", tmp_path / "x.png")
    assert out.splitlines()[1].endswith(f",'=dog,{model.predict_proba(x[1:2]).max():.4f}")


@pytest.mark.parametrize(
    ("change", "word"),
    [(lambda x: 255 - x, "inverted"), (np.float32, "scaled"), (np.uint16, "scaled")],
)
def test_doubtful_input_gets_a_warning(run, model, digits, tmp_path, change, word):
    np.save(tmp_path / "x.npy", change(digits))
    status, out, err = run("predict", model, tmp_path / "x.npy")
    assert status == 0 and len(out.splitlines()) == 7
    assert word in err and "x.npy[0] and 5 more" in err


def test_file_names_stay_text(run, model, digits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1.png", 'a,"b".png', "é\n.png"]
    for name in names:
        Image.fromarray(digits[0]).save(name)
    rows = list(csv.DictReader(io.StringIO(run("predict", model, *names)[1])))
    assert [row["input"] for row in rows] == ["./=1+1.png", *names[1:]]


def png_claiming(side):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", b"")


def test_errors_are_one_line(run, model, digits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    raw = tmp_path / "cut" / "MNIST" / "raw"
    raw.mkdir(parents=True)
    (raw / "train-images-idx3-ubyte").write_bytes(struct.pack(">IIII", 2051, 60000, 28, 28))
    Image.new("L", (30, 28)).save("wide.png")
    np.savez("x.npz", digits)
    np.save("nan.npy", np.full((28, 28), np.nan))
    np.save("complex.npy", digits * 1j)
    np.save("shape.npy", digits[:, :27])
    (tmp_path / "short.npy").write_bytes((tmp_path / "nan.npy").read_bytes()[:-5])
    for name, content in {"huge": 10**5, "large": 10**4, "empty": 28}.items():
        (tmp_path / f"{name}.png").write_bytes(png_claiming(content))
    cases = {
        "compare --device cuda": "0 CUDA devices",
        "compare --root nowhere": "is missing",
        "compare --root cut": "train-images-idx3-ubyte is cut off",
        "compare --dataset kmnist": "no sample of kmnist",
        "compare --train-size 5000": "only 4000",
        "compare --train-size 0": "at least 1",
        "train --outputscale -1": "outputscale must be positive",
        "train --noise nan": "noise must be positive",
        "train --output no/such/folder": "does not exist",
        "train --features patch --slack 1": "too large",
        "train --output new/": "names a folder",
        "train --dataset folder": "give --root",
        "train --dataset folder --root cut": "at least two classes",
        "predict M wide.png --scale 0": "positive number",
        "predict M wide.png --fit": "wide.png shows no ink",
        "predict M x.npz": "x.npz is of an unsupported kind",
        "predict wide.png wide.png": "wide.png is damaged",
        "predict M nothing.png": "no file or folder nothing.png",
        "predict M cut": "holds no images",
        "predict M wide.png": "wide.png is 30×28 pixels, but the model takes 28×28; pass --fit",
        "predict M huge.png": "huge.png is too large",
        "predict M large.png": "10000×10000",
        "predict M empty.png": "empty.png is damaged",
        "predict M nan.npy": "nan.npy holds NaN",
        "predict M complex.npy": "real numbers",
        "predict M shape.npy": "shape.npy has shape (6, 27, 28)",
        "predict M short.npy": "short.npy is damaged",
    }
    for command, message in cases.items():
        status, out, err = run(*(model if word == "M" else word for word in command.split()))
        assert status and not out and message in err and len(err.splitlines()) == 1, (command, err)


def test_the_choices_are_those_that_the_commands_know():
    assert (*sp.datasets.CLASSES, "folder") == choices.DATASETS
    assert tuple(train.LAYERED) == choices.SIZES


def test_help_needs_no_torch_and_an_interrupted_import_is_one_line():
    code = """import contextlib, signal, sys
from torch_structprior.cli import main
for words in (["--help"], ["--version"], ["train", "--help"], ["predict"]):
    with contextlib.suppress(SystemExit), contextlib.redirect_stderr(sys.stdout):
        main(words)
assert not {"torch", "numpy"} & set(sys.modules)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda e, a: e == "import" and a[0] == "numpy" and signal.raise_signal(2))
main(["train"])"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (130, "structprior: interrupted\n")


def test_released_abbreviations_keep_their_meaning():
    parse = _parser().parse_args
    assert (parse(["compare", "--s", "3"]).seed, parse(["compare"]).seed) == (3, 0)
    assert (parse(["train", "--de", "cpu"]).device, parse(["train"]).device) == ("cpu", None)
