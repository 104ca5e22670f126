"""Timing, the machine's limits, and the registry of benchmarks."""

import functools
import math
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

BENCHMARKS: dict[str, Callable[[str], "Rows"]] = {}
DEVICE_VARIABLE = "STRUCTPRIOR_BENCHMARK_DEVICE"  # how each row's process learns of --device


class Result(NamedTuple):
    work: str
    seconds: float
    peer: str = ""
    peer_seconds: float = math.nan
    target: float = math.nan  # the least ratio of the peer's time to ours
    share: float = math.nan  # of the machine's limit
    gigabytes: float = math.nan
    most_gigabytes: float = math.inf
    note: str = ""
    met: bool = True  # any other target


Rows = Result | list[Result]  # several, where they share a slow run


def chosen_device() -> torch.device:
    """Where the classification benchmarks put our models and the torch peers."""
    return torch.device(os.environ.get(DEVICE_VARIABLE, "cpu"))


def benchmark(**variants: Any) -> Callable[[Callable[..., Rows]], None]:
    """Register a function of the data folder and one argument, under a name for each value."""

    def register(function: Callable[..., Rows]) -> None:
        for name, value in variants.items():
            BENCHMARKS[name] = lambda root, value=value: function(root, value)

    return register


def race(
    *contenders: Callable[[], Any], rounds: int = 5, median: bool = False
) -> list[tuple[float, Any]]:
    """Each one's best or median time, and its answer. They take turns, so slow spells hit all."""
    times: list[list[float]] = [[] for _ in contenders]
    answers: list[Any] = [None] * len(contenders)
    for _ in range(rounds):
        for number, contender in enumerate(contenders):
            time.sleep(0.25)  # the other library's idle threads spin for a while
            turn = time.perf_counter()
            while True:  # short work repeats, because waking the threads costs as much as it does
                start = time.perf_counter()
                answers[number] = contender()
                if chosen_device().type == "cuda":
                    torch.cuda.synchronize(chosen_device())
                times[number].append(time.perf_counter() - start)
                if time.perf_counter() - turn > 0.2:
                    break
    summary = statistics.median if median else min
    return [(summary(own), answer) for own, answer in zip(times, answers, strict=True)]


@functools.cache
def best_flops() -> float:
    """The fastest float32 matrix product that NumPy or torch reaches here."""
    a, b = torch.rand(4096, 1024), torch.rand(1024, 1024)
    image, out = a.view(1, 4096, 1, 1024).permute(0, 3, 1, 2), torch.empty_like(a)
    times = race(
        lambda: torch.mm(a, b, out=out),
        lambda: np.matmul(a.numpy(), b.numpy(), out=out.numpy()),
        lambda: torch.conv2d(image, b[:, :, None, None]),
        rounds=2,
    )
    return 2 * 4096 * 1024**2 / min(seconds for seconds, _ in times)


def peak_gigabytes() -> float:
    """Of the whole process, imports included."""
    return gigabytes_of(resource.getrusage(resource.RUSAGE_SELF))


def gigabytes_of(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def require_close(ours: Any, theirs: Any, tolerance: float) -> None:
    ours, theirs = (np.asarray(torch.as_tensor(a).detach(), float) for a in (ours, theirs))
    error = np.abs(ours - theirs).max() / np.abs(theirs).max()
    if not error <= tolerance:
        raise AssertionError(f"the answers differ by {error:.1e} of their size")
