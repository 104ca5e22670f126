import json

import numpy as np
import pytest
from PIL import Image

import torch_structprior as sp

COLOURS = {"car": (200, 30, 30), "plane": (30, 30, 200), "train": (30, 130, 30)}


def fill(root, count, sides=(20, 90)):
    random = np.random.default_rng(count)
    for name, colour in COLOURS.items():
        (root / name).mkdir(parents=True)
        for number in range(count):
            pixels = colour + random.integers(-30, 30, (*random.integers(*sides, 2), 3))
            Image.fromarray(np.uint8(pixels)).save(
                root / name / f"{number}.{('png', 'jpg')[number % 2]}"
            )


def test_a_seeded_split_and_prediction_at_any_size(run, tmp_path):
    root, model = tmp_path / "pictures", tmp_path / "m"
    fill(root, 10)
    command = "train", "--dataset", "folder", "--root", root, "--json", "--output"
    result = json.loads(run(*command, model)[1])
    assert (result["accuracy"], result["train_size"], result["test_size"]) == (1, 24, 6)
    run(*command, tmp_path / "again")
    assert sp.load(model).weights.equal(sp.load(tmp_path / "again").weights)
    for options in ([], ["--fit"]):
        status, out, err = run("predict", model, root, "--json", *options)
        assert (status, err) == (0, "")
        assert [row["label"] for row in json.loads(out)] == np.repeat([*COLOURS], 10).tolist()


@pytest.mark.parametrize("features", ["rff", "layered"])
def test_given_splits_and_a_broken_file(run, tmp_path, features):
    fill(tmp_path / "train", 4, (5, 9))
    fill(tmp_path / "test", 3)
    (tmp_path / "train" / "car" / "broken.png").write_bytes(b"")
    command = "train", "--dataset", "folder", "--root", tmp_path, "--features", features
    status, out, err = run(*command, "--json")
    result = json.loads(out)
    assert (result["accuracy"], result["train_size"], result["test_size"]) == (1, 12, 9)
    assert status == 1 and err.count("broken.png") == 1
    (tmp_path / "test" / "car").rename(tmp_path / "test" / "cars")
    assert "has the classes ['cars']" in run(*command)[2]


@pytest.mark.parametrize(
    ("train", "test"), [("training", "testing"), ("Train", "testing"), ("seg_train", "seg_val")]
)
def test_other_names_of_the_splits(run, tmp_path, train, test):
    fill(tmp_path / train, 4)
    fill(tmp_path / test, 3)
    (tmp_path / "unsorted").mkdir()
    status, out, err = run("train", "--dataset", "folder", "--root", tmp_path, "--json")
    assert (status, json.loads(out)["train_size"], json.loads(out)["test_size"]) == (0, 12, 9)
    assert "unsorted is left out" in err


def test_splits_are_never_taken_for_classes(run, tmp_path):
    for name in ("train", "test"):
        (tmp_path / name).mkdir()
        for number in range(3):
            Image.new("L", (9, 9)).save(tmp_path / name / f"{number}.png")
    status, _, err = run("train", "--dataset", "folder", "--root", tmp_path)
    assert status == 1 and "sort the pictures by class" in err


@pytest.mark.parametrize(
    ("stored", "suffix", "white"),
    [
        (lambda mask: np.uint8(mask), "png", 1),
        (lambda mask: np.uint16(mask * 4095), "png", 4095),
        (lambda mask: np.float32(mask * 1020), "tif", 1020),
    ],
)
def test_files_of_another_scale(run, tmp_path, stored, suffix, white):
    for number, mask in enumerate(np.random.default_rng(0).integers(2, size=(8, 9, 9))):
        for root, pixels in (("odd", stored(mask)), ("clean", np.uint8(mask * 255))):
            (tmp_path / root / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(tmp_path / root / "ab"[number % 2] / f"{number}.{suffix}")

    def train(root, *options):
        output = "--output", tmp_path / "m"
        err = run("train", "--dataset", "folder", "--root", tmp_path / root, *output, *options)[2]
        return "--scale" in err, sp.load(tmp_path / "m").weights.tolist()

    assert train("odd")[0]
    assert train("odd", "--scale", white) == train("clean") == (False, train("clean")[1])
