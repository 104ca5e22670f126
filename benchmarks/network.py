"""The peer of the layered features: a small convolutional network, tuned for speed."""

import math
import time
from collections.abc import Iterator

import torch
from torch import Tensor, nn

BATCH, PEAK_RATE = 128, 5e-3
TIMED_STEPS = 1000  # into which the cycle of a run with a time limit is cut
TEST_BATCH = 500


def network() -> nn.Module:
    """Pooling comes before the batch norm and the ReLU, which then do a quarter of the work."""

    def block(inputs: int, outputs: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 5, bias=False)
        return [convolution, nn.MaxPool2d(2), nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]

    head = [nn.Flatten(), nn.Linear(32 * 4 * 4, 128), nn.ReLU(inplace=True), nn.Linear(128, 10)]
    model = nn.Sequential(*block(1, 16), *block(16, 32), *head)
    return model.to(memory_format=torch.channels_last)


def shuffled_batches(count: int, device: torch.device) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(count, device=device).split(BATCH)


def network_labels(
    x: Tensor,
    y: Tensor,
    test: Tensor,
    seed: int,
    device: torch.device,
    epochs: int = 2,
    seconds: float | None = None,
) -> Tensor:
    """Its labels for `test`, after one cycle of AdamW that lasts `epochs`, or else `seconds`."""
    torch.manual_seed(seed)
    x, y, test = x[:, None].to(device), y.to(device), test[:, None].to(device)
    model = network().to(device)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    steps = epochs * math.ceil(len(x) / BATCH) if seconds is None else TIMED_STEPS
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_RATE, total_steps=steps)
    start = time.perf_counter()
    for done, batch in enumerate(shuffled_batches(len(x), device), 1):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
        reached = done if seconds is None else int(steps * (time.perf_counter() - start) / seconds)
        if reached >= steps:
            break
        for _ in range(reached - schedule.last_epoch):
            schedule.step()
    with torch.inference_mode():
        return torch.cat([model.eval()(part).argmax(1) for part in test.split(TEST_BATCH)]).cpu()
