"""Summing statistics over the ranks of `torch.distributed`. No pickle is ever sent."""

import contextlib
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._plumbing.limits import is_out_of_memory
from .batches import sorted_classes
from .fingerprint import Probe, same_probe
from .statistics import SufficientStatistics
from .subsample import EMPTY_KEY, SUBSAMPLE_SIZE, Subsample, smallest
from .summary import InputSummary

# How gloo and NCCL word the loss of a peer. They have no exception type for it.
_LOST_CONTACT = re.compile(
    "connection (closed|reset|refused)|broken pipe|socket closed|time(d )?out|ncclRemoteError",
    re.IGNORECASE,
)


def has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class _Peers:
    """Collective calls for a model on `home`, through a device that the backend serves."""

    def __init__(self, home: torch.device) -> None:
        if "gloo" in dist.get_backend_config():
            self.device = torch.device("cpu")
        elif home.type == "cuda":  # not the current device, which is 0 on every rank until set
            self.device = home
        else:
            self.device = torch.device("cuda", torch.cuda.current_device())

    def gather(self, tensor: Tensor) -> Tensor:
        mine = tensor.to(self.device)
        everyone = [torch.empty_like(mine) for _ in range(dist.get_world_size())]
        with self._explaining_failure():
            dist.all_gather(everyone, mine)
        return torch.stack(everyone).to(tensor.device)

    def sum(self, tensor: Tensor) -> Tensor:
        total = tensor.to(self.device).contiguous()
        with self._explaining_failure():
            dist.all_reduce(total)
        return total.to(tensor.device)

    def exchange(self, message: object) -> list[Any]:
        """Every rank's message, sent as JSON."""
        text = json.dumps(message).encode()
        longest = int(self.gather(torch.tensor(len(text), device="cpu")).max())
        padded = torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8)
        return [json.loads(row.numpy().tobytes()) for row in self.gather(padded)]

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if is_out_of_memory(error):  # callers catch this one by its type
                raise
            if _LOST_CONTACT.search(str(error)):
                what = "lost contact with another rank, which has died or timed out"
            else:
                what = f"could not communicate from {self.device}"
            # All of the message, because NCCL gives the cause in its last line.
            raise RuntimeError(
                f"rank {dist.get_rank()} {what}; the model is unchanged: {error}"
            ) from error


def pooled(
    read: Callable[[], SufficientStatistics],
    identity: int,
    probe: Callable[[tuple[int, ...]], Probe],
    home: torch.device,
) -> SufficientStatistics:
    """The sum of every rank's `read()`. If any rank fails, all of them raise.

    `identity` and `probe(input shape)` must agree between the ranks. `home` is the model's device.
    """
    peers = _Peers(home)
    try:
        mine = read()
    except Exception as error:
        peers.exchange({"error": f"{type(error).__name__}: {error}"})
        raise
    reports = peers.exchange({"classes": mine.classes, "inputs": mine.inputs, "identity": identity})
    inputs = InputSummary()
    for rank, report in enumerate(reports):
        if "error" in report:
            raise RuntimeError(f"rank {rank} could not read its shard: {report['error']}")
        inputs = inputs.plus(InputSummary.from_json(report["inputs"]))
    probes = peers.exchange(probe(inputs.shape) if inputs.shape else None)
    for rank, report in enumerate(reports):
        if report["identity"] != reports[0]["identity"] or not same_probe(probes[0], probes[rank]):
            raise ValueError(
                f"ranks 0 and {rank} have different features, priors or noise; build the model "
                "with the same arguments and seed on every rank"
            )
    mine = mine.with_classes(sorted_classes(c for report in reports for c in report["classes"]))
    gram, sums, counts = map(peers.sum, (mine.gram, mine.sums, mine.counts))
    subsample = _pooled_subsample(peers, mine.subsample, inputs)
    return SufficientStatistics(mine.classes, inputs, gram, sums, counts, subsample)


def _pooled_subsample(peers: _Peers, mine: Subsample, inputs: InputSummary) -> Subsample:
    """Each rank writes its winning rows into a table of zeros, and a sum assembles the tables."""
    padding = mine.keys.new_full((SUBSAMPLE_SIZE - len(mine.keys),), EMPTY_KEY)
    keys = peers.gather(torch.cat([mine.keys, padding])).flatten()
    best = smallest(keys, min(SUBSAMPLE_SIZE, inputs.samples))
    is_mine = best // SUBSAMPLE_SIZE == dist.get_rank()
    winners = best[is_mine] % SUBSAMPLE_SIZE
    rows = mine.rows.new_zeros(len(best), mine.rows.shape[1], dtype=inputs.feature_dtype)
    rows[is_mine] = mine.rows[winners].to(rows.dtype)
    targets = torch.zeros_like(best)
    targets[is_mine] = mine.targets[winners]
    return Subsample(keys[best], peers.sum(rows), peers.sum(targets))
