"""The pretend device refuses what CUDA refuses, and counts what it says it counts."""

import pytest
import torch


def test_results_views_and_gradients_lie_where_cuda_puts_them(cuda):
    layer, host = torch.nn.Linear(3, 2).to("cuda"), torch.ones(4, 3, requires_grad=True)
    result = layer(host.cuda()) * torch.tensor(2.0)
    result.sum().backward()
    made = [result.T[0], result.new_zeros(0), torch.eye(2, device="cuda"), layer.weight.grad]
    assert {tensor.device for tensor in made} == {cuda.device}
    assert host.is_cpu and host.grad.is_cpu and result.cpu().is_cpu


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: x + x.to("cuda:1"),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: torch.tensor(1.0).add_(x[0]),
        lambda x: torch.ones(2)[x.long()],
        lambda x: x.numpy(),
        lambda x: x.pin_memory(),
        lambda x: x.normal_(generator=torch.Generator()),
    ],
)
def test_mistakes_raise(mistake, cuda):
    with pytest.raises((RuntimeError, TypeError), match="device|CUDA"):
        mistake(torch.ones(2, device=cuda.device))


def test_a_pinned_buffer_is_busy_until_the_host_waits(cuda):
    buffer = torch.ones(3).pin_memory()
    copied = buffer.to(cuda.device, non_blocking=True)
    with pytest.raises(RuntimeError, match="refilled"):
        buffer.zero_()
    copied.sum().item()
    buffer.zero_()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_counters(mode, cuda):
    x = torch.ones(4, 3, device=cuda.device)
    with mode(), cuda.measure() as usage:
        torch.ones(9, 9) @ torch.ones(9, 9)  # on the host
        (x @ x.T).double() @ x.double()
    assert usage.flops == {torch.float32: 96, torch.float64: 96}
    assert usage.launches == {"mm": 2, "_to_copy": 2} and not usage.waits
    with mode(), cuda.measure() as usage:
        x.sum().item(), x.cpu(), x[x > 0], x.tolist(), torch.ones(2).to(x)
    assert usage.waits.total() == 5
