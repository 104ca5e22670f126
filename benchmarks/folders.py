"""Training from folders of pictures, whose memory must not grow with their number."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import torch_structprior as sp

from .measure import Result, benchmark

TEST_SIZE = 1000
SAME_PEAK = 1.05  # the allocator alone moves the peak by a few percent
# A child's `ru_maxrss` starts from its parent's, so the command runs below a small process.
MEASURED = """import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "torch_structprior", *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def write(folder: Path, data: sp.datasets.Images, split: str, numbers: range) -> None:
    images, labels = (getattr(data, f"{split}_{part}") for part in "xy")
    for number in numbers:
        file = folder / split / str(int(labels[number])) / f"{number}.png"
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((images[number] * 255).round().byte().numpy()).save(file)


def train(folder: Path) -> tuple[dict[str, float], float]:
    """The command's result, and its peak in GB."""
    options = ["train", "--dataset", "folder", "--root", str(folder), "--device", "cpu", "--json"]
    output = subprocess.check_output([sys.executable, "-c", MEASURED, *options], text=True)
    result, peak = output.splitlines()
    return json.loads(result), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


@benchmark(folder=(5_000, 50_000))
def folder(root: str, sizes: tuple[int, int]) -> Result:
    data, (few, many) = sp.datasets.load(root=root), sizes
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), data, "test", range(TEST_SIZE))
        write(Path(name), data, "train", range(few))
        _, small_peak = train(Path(name))
        write(Path(name), data, "train", range(few, many))
        result, peak = train(Path(name))
    return Result(
        f"`train --dataset folder`, {many:,} PNG files",
        result["seconds"],
        gigabytes=peak,
        most_gigabytes=SAME_PEAK * small_peak,
        note=f"{small_peak:.2f} GB for {few:,} files; accuracy {result['accuracy']:.3f}",
    )
