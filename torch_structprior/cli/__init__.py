"""The `structprior` command. Results go to standard output, and all else to standard error.

This module imports nothing heavy, so that `--help` and mistakes in the options answer at once.
"""

import argparse
import contextlib
import importlib
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

from .. import __version__
from . import choices
from .text import one_line

_INTERRUPTED, _BROKEN_PIPE = 130, 141  # as shells report them: 128 plus the signal's number


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"structprior: error: {message} (see {self.prog} --help)\n")


def _whole(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"must be at least {least}, and fit in 63 bits")
        return int(text)

    return integer


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, but is {text!r}")


def _parser() -> argparse.ArgumentParser:
    common = _Parser(add_help=False)
    common.add_argument("--device", help="cpu, cuda or cuda:N (default: cuda if there is one)")
    common.add_argument("--json", action="store_true", help="print the result as JSON")
    data = _Parser(add_help=False)
    add = data.add_argument
    add("--root", metavar="DIR", help="of IDX files or of pictures (default: a small MNIST sample)")
    add("--download", action="store_true", help="fetch the data set if it is missing")
    add(
        "--dataset",
        choices=choices.DATASETS,
        default="mnist",
        help="folder: pictures in a subfolder of --root for each class (default: mnist)",
    )
    add("--scale", type=_positive, metavar="WHITE", help="the value of white in a folder's files")
    add("--train-size", type=_whole(1), metavar="N", help="train on N random images")
    add("--seed", type=_whole(0), default=0, help="for every random choice (default: 0)")

    parser = _Parser(prog="structprior", description="Classify images with structured priors.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{compare,train,predict}")

    def command(name: str, summary: str, *parents: _Parser) -> Callable[..., argparse.Action]:
        found = commands.add_parser(name, parents=parents, help=summary, description=summary)
        found.set_defaults(command=name)
        return found.add_argument

    # Abbreviations that release 0.1.0 took, and that a later flag would make ambiguous.
    hidden = {"default": argparse.SUPPRESS, "help": argparse.SUPPRESS}

    add = command(
        "compare", "Print the paper's table: four structures at two scales.", data, common
    )
    add("--s", dest="seed", type=_whole(0), **hidden)
    add = command(
        "train", "Train a classifier, report its test accuracy, and save it if asked.", data, common
    )
    add(
        "--features",
        choices=["rff", "patch", "layered"],
        default="rff",
        help="of whole images (default), of patches, or of patches in two layers (most accurate)",
    )
    add("--de", dest="device", **hidden)
    add("--size", choices=choices.SIZES, help="of layered features (default: small)")
    add("--deskew", action="store_true", help="set handwriting upright first; for layered features")
    add(
        "--structure",
        choices=choices.STRUCTURES,
        metavar="NAME",
        help=f"{', '.join(choices.STRUCTURES)} (default: tied for patch, otherwise unstructured)",
    )
    add(
        "--outputscale",
        type=float,
        metavar="X",
        help="the prior variance along the structure (default for layered: chosen from the data)",
    )
    add("--slack", type=float, default=0.0, metavar="X", help="off it: 0 (default) to inf")
    add("--noise", type=float, default=1.0, metavar="X", help="the noise variance (default: 1)")
    add("--output", metavar="MODEL", help="save the model to this file")
    add = command("predict", "Label images with a saved model: one line of CSV for each.", common)
    add("model", metavar="MODEL", help="a file from train --output or sp.save")
    add("inputs", metavar="INPUT", nargs="+", help="images, .npy arrays, or folders of them")
    add("--fit", action="store_true", help="find the ink, then invert, crop, resize and centre it")
    add("--invert", action="store_true", help="swap dark and light")
    add("--scale", type=_positive, metavar="WHITE", help="the value of white, as 4095 for 12 bits")
    add("--batch-size", type=_whole(1), default=2048, metavar="N", help="(default: 2048)")
    return parser


@contextlib.contextmanager
def _ended_by_interrupt() -> Iterator[None]:
    """For imports: inside torch's, a `KeyboardInterrupt` can turn into another error or a crash."""

    def end(*_: object) -> None:
        print("structprior: interrupted", file=sys.stderr, flush=True)
        os._exit(_INTERRUPTED)

    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _run(arguments: argparse.Namespace) -> int:
    with _ended_by_interrupt():
        importlib.import_module(".._api", __name__)
        command = importlib.import_module(f".{arguments.command}", __name__)
        from .files import Problems
    problems = Problems()
    command.run(arguments, problems)
    sys.stdout.flush()
    problems.warn_of_skipped()
    return 1 if problems.failures else 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        return _run(_parser().parse_args(argv))
    except KeyboardInterrupt:
        print("structprior: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (OSError, ValueError, TypeError, RuntimeError, MemoryError) as error:
        message = one_line(error) or type(error).__name__
        print(f"structprior: error: {message}", file=sys.stderr)
        return 1
