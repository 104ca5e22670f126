"""The README, the docs and the examples do what they say."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot
from PIL import Image

from tests.oracle import close
from torch_structprior.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
SMALL = {
    "bayesian_optimization.py": ("--trials 1 --seeds 1", r"invariant +median 0\.\d+"),
    "co2.py": ("--years 2", r"with a kernel +\d\.\d+"),
    "completion.py": ("--draws 3", r"distance from Hankel \| 0\.\d+"),
    "counts.py": ("--draws 40", r"symmetric: True\n.*\n\[\[1[45]\d\d +2[3-6]\d "),
    "cohorts.py": ("", r"born in 19\d\d"),
    "destriping.py": ("--side 96", r"stripes to within 0\.0[01]"),
    "trend_and_season.py": ("--years 8", r"cover (8|9|10)\d%"),
    "deblurring.py": ("--side 96", r"restored 2\d\.\d dB"),
    "inpainting.py": ("--side 96", r"cover 9\d%"),
    "long_series.py": ("--length 1500", r"cover (8|9|10)\d%"),
    "low_rank.py": ("--length 100", r"rank [46], noise 0\.[23]"),
    "survey_table.py": ("", r"cover (8|9|10)\d%"),
    "tomography.py": ("--side 20 --views 14", r"noise 0\.[2-4]"),
    "gallery.py": ("", "Wrote"),
    "mnist.py": ("--train-size 500", r"test accuracy 0\.9"),
    "mnist_gp.py": ("--train-size 500 --steps 3", r"test accuracy 0\.[7-9]"),
    "mnist_spectra.py": ("--train-size 50", "Wrote"),
    "volterra.py": ("--sizes 30 --seeds 1", r"30 +0\.[5-9]\d+ +0\.[0-3]\d+"),
}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.set_default_dtype(torch.float32)
    pyplot.close("all")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@every_page
def test_code_blocks(page):
    code = "\n".join(blocks(page, "python"))
    if "botorch" in code:
        pytest.importorskip("botorch")
    for module in {"pyro", "sklearn"} & set(re.findall(r"\w+", code)):
        pytest.importorskip(module)
    exec(compile(code, str(page), "exec"), {"__name__": "manual"})
    Path("my_digits").mkdir()
    Image.new("L", (28, 28)).save("my_digits/blank.png")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("structprior "):
            assert main(shlex.split(line, comments=True)[1:]) == 0


@every_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "name", sorted({f.name for f in ROOT.glob("examples/*.py")} - {"notebook.py"})
)
def test_examples(name, monkeypatch, capsys):
    if name == "bayesian_optimization.py":
        pytest.importorskip("botorch")
    arguments, expected = SMALL[name]
    monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_the_notebook_runs():
    pytest.importorskip("marimo")
    _, names = runpy.run_path(str(ROOT / "examples" / "notebook.py"))["app"].run()
    assert names["structure"].rank == 11 and names["error"] < 1 and len(names["curves"]) == 4


def test_completion_medians():
    errors = runpy.run_path(str(ROOT / "examples" / "completion.py"))["errors"]
    # The medians of 300 draws have a standard error of about 0.01.
    close(errors(300, False)[0].median(0).values, [0.332, 0.297, 0.729, 0.296], 0.03)
    close(errors(300, True)[0].median(0).values[:3], [0.28, 0.28, 0.72], 0.03)
