"""Run the benchmarks, each in a process of its own, and print the table of docs/benchmarks.md."""

import argparse
import json
import math
import os
import subprocess
import sys

from torch_structprior.cli.common import chosen_device

from . import (  # noqa: F401  # they register
    bounds,
    classification,
    counts,
    digits,
    folders,
    imaging,
    inverse_problems,
    low_rank,
    series,
    steps,
    structures,
    sums,
    tables,
)
from .measure import BENCHMARKS, DEVICE_VARIABLE, Result


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{seconds * 1000:.3g} ms"


def factor(speed_up: float, places: int = 2) -> str:
    """Such as "3.4× faster", or "12× slower" for work that takes twelve times the peer's time."""
    ratio, word = (speed_up, "faster") if speed_up >= 1 else (1 / speed_up, "slower")
    return f"{ratio:,.0f}× {word}" if ratio >= 100 else f"{ratio:.{places}g}× {word}"


def row(name: str, r: Result) -> tuple[str, bool]:
    ratio = r.peer_seconds / r.seconds
    met = r.met and not ratio < r.target and not r.gigabytes > r.most_gigabytes
    wanted = "no slower" if r.target == 1 else factor(r.target, 3)
    target = "" if math.isnan(r.target) else f" ({wanted})"
    cells = [
        f"`{name}`: {r.work}",
        duration(r.seconds) + ("" if math.isnan(r.gigabytes) else f", {r.gigabytes:.2f} GB"),
        f"{r.peer}: {duration(r.peer_seconds)}" if r.peer else "",
        factor(ratio) + target if r.peer else "",
        "" if math.isnan(r.share) else f"{r.share:.0%}",
        r.note + ("" if met else " **missed**"),
    ]
    return f"| {' | '.join(cells)} |", met


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(BENCHMARKS)}")
    parser.add_argument(
        "--root", default=os.environ.get("STRUCTPRIOR_DATA", "data"), help="of MNIST"
    )
    parser.add_argument("--device", default="cpu", help="for classification: cpu, cuda or cuda:N")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    if arguments.inside:
        found = BENCHMARKS[arguments.names[0]](arguments.root)
        print(json.dumps([found] if isinstance(found, Result) else found))
        return 0
    try:
        chosen_device(arguments.device)
    except ValueError as error:
        parser.error(str(error))

    # These two, where a machine sets them, slow NumPy and so the peers.
    environment = {
        k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    }
    environment[DEVICE_VARIABLE] = arguments.device
    print("| work | ours | peer | against the peer (target) | of the machine's limit | notes |")
    print("| --- " * 6 + "|")
    status = 0
    for name in arguments.names or BENCHMARKS:
        command = [sys.executable, "-m", "benchmarks", name, "--inside", "--root", arguments.root]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment)
        rows = [(f"| `{name}` | **failed** | | | | |", False)]
        if done.returncode == 0:
            rows = [row(name, Result(*found)) for found in json.loads(done.stdout.splitlines()[-1])]
        for line, met in rows:
            print(line, flush=True)
            status |= not met
    return status


if __name__ == "__main__":
    sys.exit(main())
