"""The `structprior` command. Results go to standard output, and all else to standard error."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NoReturn

from .. import __version__
from ..datasets import CLASSES
from . import compare, predict, train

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


def _parser() -> argparse.ArgumentParser:
    common = _Parser(add_help=False)
    common.add_argument("--device", help="cpu, cuda or cuda:N (default: cuda if there is one)")
    common.add_argument("--json", action="store_true", help="print the result as JSON")
    data = _Parser(add_help=False)
    add = data.add_argument
    add("--root", metavar="DIR", help="torchvision's data folder (default: a small MNIST sample)")
    add("--download", action="store_true", help="fetch the data set if it is missing")
    add("--dataset", choices=list(CLASSES), default="mnist")
    add("--train-size", type=_whole(1), metavar="N", help="train on N random images")
    add("--seed", type=_whole(0), default=0, help="for the features and that choice (default: 0)")

    parser = _Parser(prog="structprior", description="Classify images with structured priors.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{compare,train,predict}")

    def command(module: ModuleType, *parents: _Parser) -> Callable[..., argparse.Action]:
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        found = commands.add_parser(name, parents=parents, help=summary, description=summary)
        found.set_defaults(run=module.run)
        return found.add_argument

    command(compare, data, common)
    add = command(train, data, common)
    add(
        "--features",
        choices=["rff", "patch", "layered"],
        default="rff",
        help="of whole images (default), of patches, or of patches in two layers (most accurate)",
    )
    add("--size", choices=list(train.LAYERED), help="of layered features (default: small)")
    add("--deskew", action="store_true", help="set handwriting upright first; for layered features")
    add(
        "--structure",
        choices=train.STRUCTURES,
        metavar="NAME",
        help=f"{', '.join(train.STRUCTURES)} (default: tied for patch, and otherwise unstructured)",
    )
    add("--outputscale", type=float, metavar="X", help="the prior variance along the structure")
    add("--slack", type=float, default=0.0, metavar="X", help="off it: 0 (default) to inf")
    add("--noise", type=float, default=1.0, metavar="X", help="the noise variance (default: 1)")
    add("--output", metavar="MODEL", help="save the model to this file")
    add = command(predict, common)
    add("model", metavar="MODEL", help="a file from train --output or sp.save")
    add("inputs", metavar="INPUT", nargs="+", help="images, .npy arrays, or folders of them")
    add("--batch-size", type=_whole(1), default=2048, metavar="N", help="(default: 2048)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("structprior: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (OSError, ValueError, TypeError, RuntimeError, MemoryError) as error:
        message = " ".join(str(error).split()) or type(error).__name__
        print(f"structprior: error: {message}", file=sys.stderr)
        return 1
    return 0
