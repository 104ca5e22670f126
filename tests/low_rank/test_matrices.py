import numpy as np
import pytest
import torch

from tests.low_rank.problems import KINDS, beyond_rank, tangent
from tests.oracle import close
from torch_structprior.low_rank.matrices import Frame, TiedMatrix


@pytest.mark.parametrize("kind", KINDS)
def test_the_excess_form_and_the_tangent_follow_their_definitions(kind, device):
    structure, matrix, rank = kind(np.random.default_rng(0))
    given = torch.tensor(matrix, device=device)
    tied, frame = TiedMatrix(structure, given.device), Frame.of(given, rank)
    rows = beyond_rank(structure, matrix, rank)
    close(tied.excess_form(frame), rows.T @ rows)
    found, expected = tied.tangent(frame), tangent(structure, matrix, rank)
    close(found @ found.mT, expected @ expected.T, 1e-8)
    assert tied.least_dimension(rank) <= found.shape[1]
