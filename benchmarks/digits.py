"""`structprior train` with patch and layered features, against a small network."""

import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

import torch_structprior as sp
from torch_structprior.cli import main
from torch_structprior.cli.common import chosen_indices

from .measure import Result, benchmark, chosen_device, gigabytes_of, race
from .network import network_labels

SEEDS = (0, 1, 2)
MOST_CALIBRATION_ERROR = 0.01
MOST_GIGABYTES = 4
MOST_FILE_MEGABYTES = 10
DEBIANS_FASHION = "/usr/share/datasets/fashion-mnist"  # from its package dataset-fashion-mnist


class Run(NamedTuple):
    accuracy: float
    calibration_error: float
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"accuracy {self.accuracy:.2%}, ECE {self.calibration_error:.4f}"

    def reaches(self, accuracy: float) -> bool:
        return self.accuracy >= accuracy and self.calibration_error < MOST_CALIBRATION_ERROR


def command(root: str, options: str, *more: str) -> list[str]:
    return [
        "train",
        "--json",
        "--root",
        root,
        "--device",
        str(chosen_device()),
        *options.split(),
        *more,
    ]


def parsed(output: str, gigabytes: float = float("nan")) -> Run:
    found = json.loads(output)
    return Run(found["accuracy"], found["calibration_error"], found["seconds"], gigabytes)


def train_here(root: str, options: str) -> Run:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(command(root, options)) == 0
    return parsed(output.getvalue())


def train_apart(root: str, options: str, *more: str) -> Run:
    """In a process of its own, whose peak memory is then this run's."""
    arguments = [sys.executable, "-m", "torch_structprior", *command(root, options, *more)]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return parsed(output, gigabytes_of(usage))


def mean_run(runs: Sequence[Run]) -> Run:
    """The means, but the largest memory."""
    means = Run(*map(statistics.mean, zip(*runs, strict=True)))
    return means._replace(gigabytes=max(run.gigabytes for run in runs))


def network_accuracy(data: sp.datasets.Images, seed: int, seconds: float | None = None) -> float:
    labels = network_labels(*data[:3], seed, chosen_device(), seconds=seconds)
    return int((labels == data.test_y).sum()) / len(labels)


def subset(data: sp.datasets.Images, size: int, seed: int) -> sp.datasets.Images:
    """The images that `train --train-size` takes."""
    chosen = chosen_indices(len(data.train_y), size, seed)
    return data._replace(train_x=data.train_x[chosen], train_y=data.train_y[chosen])


def warm_up(data: sp.datasets.Images) -> None:
    """The network's first steps import modules and build kernels, which is not held against it."""
    network_accuracy(data, 0, seconds=0.5)


@benchmark(small_60k=0.9915)
def small(root: str, accuracy: float) -> Result:
    data, runs, peers = sp.datasets.load(root=root), [], []
    warm_up(data)
    for seed in SEEDS:
        options = f"--features layered --size small --deskew --seed {seed}"
        runs.append(train_here(root, options))
        peers += race(lambda seed=seed: network_accuracy(data, seed), rounds=1)
    ours, (seconds, theirs) = mean_run(runs), map(statistics.mean, zip(*peers, strict=True))
    return Result(
        "`small --deskew`, 60,000 images",
        ours.seconds,
        "the network, 2 epochs",
        seconds,
        target=1,
        note=f"{ours} (at least {accuracy:.2%}); the network {theirs:.2%}",
        met=ours.reaches(accuracy),
    )


@benchmark(large_1k=1_000, large_10k=10_000)
def few_images(root: str, size: int) -> Result:
    data, runs, peers = sp.datasets.load(root=root), [], []
    warm_up(data)
    for seed in SEEDS:
        options = f"--features layered --size large --train-size {size} --seed {seed}"
        runs.append(train_here(root, options))
        peers.append(network_accuracy(subset(data, size, seed), seed, runs[-1].seconds))
    ours, theirs = mean_run(runs), statistics.mean(peers)
    return Result(
        f"`large`, {size:,} images",
        ours.seconds,
        note=f"{ours}; the network, trained for as long, {theirs:.2%}",
        met=ours.reaches(theirs) and ours.accuracy > theirs,
    )


@benchmark(fashion_10k=0.89)
def fashion(root: str, accuracy: float) -> Result:
    """Also with the outputscale given, to time the choice of it."""
    root, size = root if Path(root, "FashionMNIST").is_dir() else DEBIANS_FASHION, 10_000
    data, runs, given, peers = sp.datasets.load("fashion-mnist", root), [], [], []
    warm_up(data)
    for seed in SEEDS:
        options = f"--dataset fashion-mnist --features layered --size large --train-size {size}"
        runs.append(train_here(root, f"{options} --seed {seed}"))
        given.append(train_here(root, f"{options} --seed {seed} --outputscale 0.01"))
        peers.append(network_accuracy(subset(data, size, seed), seed, runs[-1].seconds))
    ours, fixed, theirs = mean_run(runs), mean_run(given), statistics.mean(peers)
    return Result(
        f"`large`, {size:,} images of Fashion-MNIST",
        ours.seconds,
        note=f"{ours} (at least {accuracy:.0%}); the network, trained for as long, {theirs:.2%}; "
        f"{ours.seconds / fixed.seconds:.2f}× (at most 1.25×) the time at outputscale 0.01, which "
        f"gets {fixed.accuracy:.2%}",
        met=ours.accuracy >= max(accuracy, theirs) and ours.seconds <= 1.25 * fixed.seconds,
    )


@benchmark(large_60k=0.994)
def large(root: str, accuracy: float) -> list[Result]:
    """Three rows, because they share the slow runs."""
    options = "--features layered --size large --deskew --seed"
    with tempfile.TemporaryDirectory() as folder:
        whole = Path(folder, "whole.safetensors")
        runs = [train_apart(root, f"{options} {SEEDS[0]}", "--output", str(whole))]
        runs += [train_apart(root, f"{options} {seed}") for seed in SEEDS[1:]]
        ours, patch = mean_run(runs), train_apart(root, "--features patch")
        file = prediction_only(root, whole)
    compared = Result(
        "`large --deskew`, 60,000 images",
        ours.seconds,
        "`patch`",
        patch.seconds,
        target=2,
        gigabytes=ours.gigabytes,
        most_gigabytes=MOST_GIGABYTES,
        note=f"{ours} (at least {accuracy:.1%})",
        met=ours.reaches(accuracy),
    )
    return [compared, file, patch_result(patch, 60_000, 0.99)]


def prediction_only(root: str, whole: Path) -> Result:
    test, model = sp.datasets.load(root=root).test_x, sp.load(whole, chosen_device())
    path = whole.with_name("small.safetensors")
    sp.save(model, path, prediction_only=True)
    start = time.perf_counter()
    found = sp.load(path, chosen_device()).predict_all(test)
    seconds = time.perf_counter() - start
    same = torch.equal(torch.as_tensor(found.labels), torch.as_tensor(model.predict(test)))
    same &= torch.equal(found.probabilities, model.predict_proba(test))
    megabytes, before = (file.stat().st_size / 1e6 for file in (path, whole))
    answers = "the same" if same else "other"
    return Result(
        "load its prediction-only file, predict 10,000",
        seconds,
        note=f"{megabytes:.1f} MB, from {before:.0f} MB; {answers} labels and probabilities",
        met=same and megabytes < MOST_FILE_MEGABYTES,
    )


@benchmark(patch_10k=10_000)
def patches(root: str, size: int) -> Result:
    return patch_result(train_apart(root, f"--features patch --train-size {size}"), size, 0.983)


def patch_result(run: Run, size: int, accuracy: float) -> Result:
    return Result(
        f"`train --features patch`, {size:,} images",
        run.seconds,
        gigabytes=run.gigabytes,
        most_gigabytes=MOST_GIGABYTES,
        note=str(run),
        met=run.reaches(accuracy),
    )
