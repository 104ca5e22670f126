"""Float32 products of nearly collinear features, against plain float64."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.oracle import close
from torch_structprior.classifier.deflated_gram import DeflatedGram

WIDTH = 128


def collinear(count, directions):
    """Rows with a few directions 10,000 times as long as the rest."""
    return torch.randn(count, WIDTH) + 1e3 * torch.randn(count, directions) @ torch.randn(
        directions, WIDTH
    )


def summed(blocks, device):
    """Whether the sum stayed in float32, and its relative error in the worst direction."""
    sums, buffer = DeflatedGram(WIDTH, device), torch.empty(500, WIDTH, device=device)
    cross = 0
    for block in blocks:
        rows = (
            buffer[: len(block)].copy_(block) if block.dtype == buffer.dtype else block.to(device)
        )
        cross = cross + sums.add(rows, rows[:, :2])
    single, rows = sums.single, torch.cat(blocks).double().numpy()
    expected = rows.T @ rows
    close(cross / expected.max(), expected[:, :2] / expected.max())
    ratios = scipy.linalg.eigvalsh(sums.gram().cpu().numpy(), expected)
    return single, np.abs(ratios - 1).max()


def test_a_few_long_directions_are_split_off(device):
    rows = collinear(2000, 3)
    single, error = summed(rows.split(90), device)
    assert single and error < 2e-3
    exact = rows.double().T @ rows.double()
    assert scipy.linalg.eigvalsh((rows.T @ rows).double(), exact).max() > 2  # the plain product


@pytest.mark.parametrize(
    "make",
    [
        lambda: collinear(600, 20).split(100),
        lambda: [torch.randn(300, WIDTH), collinear(300, 2), torch.randn(50, WIDTH)],
        lambda: [torch.randn(300, WIDTH), collinear(300, 2).double()],
        lambda: [torch.randn(100, WIDTH), collinear(300, 2).double()],
    ],
    ids=["too many directions", "a later block", "float64 later", "float64 early"],
)
def test_what_is_unsafe_goes_to_float64(make, device):
    single, error = summed(make(), device)
    assert not single and error < 1e-4


def test_too_few_rows_for_a_test_go_to_float64(device):
    assert summed(collinear(180, 20).split(50), device)[1] < 1e-4
