"""python -m tests.random_problems --first 1000 --seeds 500 [--size mid] [--jobs 2] [--show SEED]"""

import argparse
import collections
import contextlib
import gc
import multiprocessing
import os
import sys
import warnings
from functools import partial

# Before NumPy and torch start their thread pools: small problems are slower on several threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
warnings.filterwarnings("ignore", ".*torch.jit.script")

import numpy as np  # noqa: E402

from tests.random_problems.problem import draw  # noqa: E402
from tests.random_problems.questions import examine  # noqa: E402

gc.freeze()  # so that collections pass over all that was imported

OUTCOMES = ("passed", "failed", "refused", "skipped")


def show(seed, size, forced):
    examination = examine(seed, size, forced)
    print(examination.features)
    if examination.counts["draw", "passed"]:
        problem = draw(seed, size, forced)
        structure, prior = problem.structure, problem.prior
        values = {
            "A": structure.A,
            "member": structure.member,
            "units of the entries": structure.entry_units,
        }
        if (before := problem.before) is not None:
            values["prior"] = prior.build()
            values["mean"], values["covariance"] = before.mean, before.root @ before.root.T
            values["flat directions"] = before.flat
        for k, batch in enumerate(problem.batches, 1):
            values[f"design {k}"], values[f"y {k}"] = batch.design.rows, batch.y
            values[f"noise {k}"] = batch.noise_root @ batch.noise_root.T
            values[f"units of y {k}"] = batch.design.row_units
        with np.printoptions(precision=4, linewidth=160):
            for name, value in values.items():
                print(f"\n{name}:\n{value}")
    for question, _, trace in examination.failures:
        print(f"\n{question}:\n{trace}")
    return bool(examination.failures)


def run(seeds, size, forced, jobs):
    counts, failed = collections.Counter(), 0
    with contextlib.ExitStack() as stack:
        each = map
        if jobs > 1:
            each = stack.enter_context(multiprocessing.get_context("spawn").Pool(jobs)).imap
        for examination in each(partial(examine, size=size, forced=forced), seeds):
            counts.update(examination.counts)
            if examination.failures:
                failed += 1
                print(examination.line(), flush=True)
    print(f"\n{'question':30}", *(f"{outcome:>8}" for outcome in OUTCOMES))
    for question in sorted({question for question, _ in counts}):
        print(f"{question:30}", *(f"{counts[question, outcome]:8}" for outcome in OUTCOMES))
    totals = (sum(n for (_, kind), n in counts.items() if kind == outcome) for outcome in OUTCOMES)
    print(f"{'all':30}", *(f"{total:8}" for total in totals))
    print(f"{failed} of {len(seeds)} {size} seeds failed")
    return failed > 0


def main():
    parser = argparse.ArgumentParser(description="Compare random problems with a dense oracle.")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=500, help="how many seeds")
    parser.add_argument("--size", choices=["small", "mid"], default="small")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one problem in full")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="FEATURE=OPTION",
        help="force a choice, such as dtype=float64; ask=QUESTION puts that question to every seed",
    )
    given = parser.parse_args()
    forced = dict(setting.split("=") for setting in given.set)
    if given.show is not None:
        return show(given.show, given.size, forced)
    return run(range(given.first, given.first + given.seeds), given.size, forced, given.jobs)


if __name__ == "__main__":
    sys.exit(int(main()))
