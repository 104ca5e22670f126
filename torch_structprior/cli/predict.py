"""Label images with a saved model: one line of CSV for each."""

import argparse
import io
import json
import re
import sys
from collections.abc import Iterator

import numpy as np

from ..classifier import load
from ..classifier.batches import Label
from ..classifier.model import training_summary
from .appearance import Appearance
from .common import chosen_device, progress
from .files import Problems
from .reader import Options, Reader, list_files
from .text import CONTROL

FIELDS = ("input", "label", "probability")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")  # how a cell starts that a spreadsheet would run
# What some reader takes to end a cell or a row. Older versions of `csv` leave even a CR unquoted.
_NEEDS_QUOTES = re.compile(f'[,;"]|{CONTROL.pattern}')


def _batches(reader: Reader, files: list[str], size: int) -> Iterator[tuple[list[str], np.ndarray]]:
    """Batches that run on across files."""
    names: list[str] = []
    pieces: list[np.ndarray] = []
    for file in files:
        for more, values in reader.read(file, size):
            if len(names) + len(more) > size:
                yield names, np.concatenate(pieces)
                names, pieces = [], []
            names += more
            pieces.append(values)
    if names:
        yield names, np.concatenate(pieces)


def _line(name: str, label: Label, probability: float) -> str:
    """A row that stays text in a spreadsheet. `./` leaves a path pointing at the same file."""
    name = f"./{name}" if _FORMULA.match(name) else name
    label = f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else str(label)
    return f"{_quoted(name)},{_quoted(label)},{probability:.4f}\n"


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def run(arguments: argparse.Namespace, problems: Problems) -> None:
    device, files = chosen_device(arguments.device), list_files(arguments.inputs, problems)
    model = load(arguments.model, device)
    classes, trained = training_summary(model)
    appearance = Appearance.of(trained, getattr(model.feature_map, "image_shape", None))
    reader = Reader(appearance, Options(arguments.fit, arguments.invert, arguments.scale), problems)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file name need not be valid text
    header = ",".join(FIELDS) + "\n"
    results, done = [], 0
    with progress(sum(map(reader.count, files)), "images") as bar:
        for names, batch in _batches(reader, files, arguments.batch_size):
            best, numbers = model.predict_proba(batch).max(1)
            labels = [classes[number] for number in numbers.tolist()]
            rows = zip(names, labels, best.tolist(), strict=True)
            if arguments.json:  # held back, so that an error never leaves half a document
                results += [dict(zip(FIELDS, row, strict=True)) for row in rows]
            else:
                with bar.external_write_mode():
                    sys.stdout.write("" if done else header)
                    sys.stdout.writelines(_line(*row) for row in rows)
            done += len(names)
            bar.update(len(names))
    if problems.failures and not done:
        return
    if arguments.json:
        print(json.dumps(results, indent=1))
    elif not done:
        sys.stdout.write(header)
    for warning in reader.doubts.warnings():
        problems.warn(warning)
