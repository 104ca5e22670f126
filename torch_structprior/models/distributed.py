"""Summing tallies over the ranks of `torch.distributed`. Nothing that is sent is a pickle."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .batches import sorted_classes
from .fingerprint import same_probe
from .tally import KEPT, UNUSED, Inputs, Tally


def has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _wire() -> torch.device:
    if "gloo" in dist.get_backend_config():
        return torch.device("cpu")
    return torch.device("cuda", torch.cuda.current_device())


@contextlib.contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RuntimeError(
            f"rank {dist.get_rank()} lost contact with another rank, which has died or timed "
            f"out; the model is unchanged ({str(error).splitlines()[0]})"
        ) from error


def _gather(tensor: Tensor) -> Tensor:
    mine = tensor.to(_wire())
    everyone = [torch.empty_like(mine) for _ in range(dist.get_world_size())]
    with _talking():
        dist.all_gather(everyone, mine)
    return torch.stack(everyone).to(tensor.device)


def _sum(tensor: Tensor) -> Tensor:
    total = tensor.to(_wire()).contiguous()
    with _talking():
        dist.all_reduce(total)
    return total.to(tensor.device)


def _exchange(message: Any) -> list[Any]:
    text = json.dumps(message).encode()
    longest = int(_gather(torch.tensor(len(text), device="cpu")).max())
    padded = torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8)
    return [json.loads(row.numpy().tobytes()) for row in _gather(padded)]


def pooled(
    read: Callable[[], Tally], identity: int, probe: Callable[[tuple[int, ...]], Any]
) -> Tally:
    """The sum of every rank's `read()`. If any rank fails, all of them raise.

    `identity` and `probe(input shape)` must agree between the ranks.
    """
    try:
        mine = read()
    except Exception as error:
        _exchange({"error": f"{type(error).__name__}: {error}"})
        raise
    reports = _exchange({"classes": mine.classes, "inputs": mine.inputs, "identity": identity})
    inputs = Inputs()
    for rank, report in enumerate(reports):
        if "error" in report:
            raise RuntimeError(f"rank {rank} could not read its shard: {report['error']}")
        inputs = inputs.plus(Inputs.from_json(report["inputs"]))
    probes = _exchange(probe(inputs.shape) if inputs.shape else None)
    for rank, report in enumerate(reports):
        if report["identity"] != reports[0]["identity"] or not same_probe(probes[0], probes[rank]):
            raise ValueError(
                f"ranks 0 and {rank} have different features, priors or noise; build the model "
                "with the same arguments and seed on every rank"
            )
    mine = mine.with_classes(sorted_classes(c for report in reports for c in report["classes"]))

    # Each rank writes its winning rows into their places, and a sum assembles the table.
    keys = _gather(torch.cat([mine.keys, mine.keys.new_full((KEPT - len(mine.keys),), UNUSED)]))
    best = keys.flatten().argsort(stable=True)[: min(KEPT, inputs.samples)]
    own = best // KEPT == dist.get_rank()
    dtype = torch.float64 if inputs.double else torch.float32
    rows = mine.rows.new_zeros(len(best), len(mine.gram), dtype=dtype)
    targets = torch.zeros_like(best)
    rows[own], targets[own] = mine.rows[best[own] % KEPT].to(dtype), mine.targets[best[own] % KEPT]
    gram, sums, counts, rows, targets = map(
        _sum, (mine.gram, mine.sums, mine.counts, rows, targets)
    )
    return Tally(mine.classes, inputs, gram, sums, counts, keys.flatten()[best], rows, targets)
