"""Summing tallies over the ranks of `torch.distributed`. Nothing that is sent is a pickle."""

import contextlib
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .batches import sorted_classes
from .fingerprint import same_probe
from .tally import KEPT, UNUSED, Inputs, Tally

# How gloo and NCCL word the loss of a peer. They have no exception type for it.
_LOST_CONTACT = re.compile(
    "connection (closed|reset|refused)|broken pipe|socket closed|time(d )?out|ncclRemoteError",
    re.IGNORECASE,
)


def has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class _Peers:
    """Collective calls for a model on the device `home`."""

    def __init__(self, home: torch.device) -> None:
        if "gloo" in dist.get_backend_config():
            self.wire = torch.device("cpu")
        elif home.type == "cuda":  # not the current device, which is 0 on every rank until set
            self.wire = home
        else:
            self.wire = torch.device("cuda", torch.cuda.current_device())

    def gather(self, tensor: Tensor) -> Tensor:
        mine = tensor.to(self.wire)
        everyone = [torch.empty_like(mine) for _ in range(dist.get_world_size())]
        with self._explaining_failure():
            dist.all_gather(everyone, mine)
        return torch.stack(everyone).to(tensor.device)

    def sum(self, tensor: Tensor) -> Tensor:
        total = tensor.to(self.wire).contiguous()
        with self._explaining_failure():
            dist.all_reduce(total)
        return total.to(tensor.device)

    def exchange(self, message: Any) -> list[Any]:
        """Every rank's message, sent as JSON."""
        text = json.dumps(message).encode()
        longest = int(self.gather(torch.tensor(len(text), device="cpu")).max())
        padded = torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8)
        return [json.loads(row.numpy().tobytes()) for row in self.gather(padded)]

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except torch.OutOfMemoryError:  # callers catch this one by its type
            raise
        except RuntimeError as error:
            if _LOST_CONTACT.search(str(error)):
                what = "lost contact with another rank, which has died or timed out"
            else:
                what = f"could not communicate from {self.wire}"
            # All of the message, because NCCL gives the cause in its last line.
            raise RuntimeError(
                f"rank {dist.get_rank()} {what}; the model is unchanged: {error}"
            ) from error


def pooled(
    read: Callable[[], Tally],
    identity: int,
    probe: Callable[[tuple[int, ...]], Any],
    home: torch.device,
) -> Tally:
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
    inputs = Inputs()
    for rank, report in enumerate(reports):
        if "error" in report:
            raise RuntimeError(f"rank {rank} could not read its shard: {report['error']}")
        inputs = inputs.plus(Inputs.from_json(report["inputs"]))
    probes = peers.exchange(probe(inputs.shape) if inputs.shape else None)
    for rank, report in enumerate(reports):
        if report["identity"] != reports[0]["identity"] or not same_probe(probes[0], probes[rank]):
            raise ValueError(
                f"ranks 0 and {rank} have different features, priors or noise; build the model "
                "with the same arguments and seed on every rank"
            )
    mine = mine.with_classes(sorted_classes(c for report in reports for c in report["classes"]))

    # Each rank writes its winning rows into their places, and a sum assembles the table.
    keys = peers.gather(
        torch.cat([mine.keys, mine.keys.new_full((KEPT - len(mine.keys),), UNUSED)])
    )
    best = keys.flatten().argsort(stable=True)[: min(KEPT, inputs.samples)]
    own = best // KEPT == dist.get_rank()
    dtype = torch.float64 if inputs.double else torch.float32
    rows = mine.rows.new_zeros(len(best), len(mine.gram), dtype=dtype)
    targets = torch.zeros_like(best)
    rows[own], targets[own] = mine.rows[best[own] % KEPT].to(dtype), mine.targets[best[own] % KEPT]
    gram, sums, counts, rows, targets = map(
        peers.sum, (mine.gram, mine.sums, mine.counts, rows, targets)
    )
    return Tally(mine.classes, inputs, gram, sums, counts, keys.flatten()[best], rows, targets)
