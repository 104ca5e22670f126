"""A measurement with infinite noise is as if it had not been made."""

import math

import pytest
import scipy.sparse
import torch

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn

KEPT = torch.tensor([True, False, True, True, False, True])


def design_of(kind, device):
    """Six rows on a 3×4 tensor, and their matrix."""
    if kind == "entries":
        indices = torch.tensor([[0, 0], [1, 2], [1, 2], [2, 3], [0, 1], [2, 0]])
        return sp.Entries(indices.to(device)), torch.eye(12).double()[
            indices @ torch.tensor([4, 1])
        ]
    left, right = randn(6, 3), randn(6, 4)
    matrix = (left[:, :, None] * right[:, None]).flatten(1)
    placed = matrix.to(device)
    return {
        "dense": placed,
        "sparse": scipy.sparse.csr_array(matrix.numpy()),
        "function": lambda W: placed @ W.flatten(),
        "outer": sp.OuterProducts([left.to(device), right.to(device)]),
    }[kind], matrix


@pytest.mark.parametrize("least", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["dense", "sparse", "function", "outer", "entries"])
def test_the_posterior_and_the_evidence_are_those_of_the_other_rows(kind, least, device):
    (design, matrix), y, mean = design_of(kind, device), randn(6), randn(12)
    noise = torch.tensor([least, math.inf, 1, 2, math.inf, 0.5], dtype=torch.float64)
    prior = sp.StructuredPrior(sp.unstructured((3, 4)), mean=mean).to(device)
    found = prior.condition(design, y.to(device), noise.to(device))

    def given(kept):
        rows = matrix[kept]
        S = rows @ rows.mT + noise[kept].diag()
        return mean + rows.mT @ S.inverse() @ (y[kept] - rows @ mean), S

    expected, S = given(KEPT)
    close(found.mean.flatten().cpu(), expected, 1e-8)
    close(found.log_evidence.cpu(), oracle.log_density(y[KEPT], matrix[KEPT] @ mean, S), 1e-8)
    held_out = [matrix[i] @ given(KEPT & (torch.arange(6) != i))[0] for i in range(6)]
    close(found.leave_one_out(design, y.to(device)).cpu(), torch.stack(held_out), 1e-8)


def test_no_row_has_any_weight():
    prior = sp.StructuredPrior(sp.hankel((3, 4))).double()
    found = prior.condition(randn(6, 12), randn(6), math.inf)
    close(found.variance, prior.variance)
    assert not found.mean.any() and found.log_evidence == 0


def test_learning_ignores_such_entries():
    observed, noise = randn(5, 5) + 3, torch.full((5, 5), 0.1).double()
    observed[1, 1], noise[1, 1] = 1e6, math.inf
    found = sp.complete(observed, sp.hankel((5, 5)), noise)
    observed[1, 1] = math.nan
    close(found.mean, sp.complete(observed, sp.hankel((5, 5)), noise).mean, 1e-8)


def test_gradients_stay_finite():
    noise = torch.tensor([1, math.inf], dtype=torch.float64, requires_grad=True)
    prior = sp.StructuredPrior(sp.unstructured((2,))).double()
    prior.condition(torch.eye(2).double(), torch.zeros(2).double(), noise).log_evidence.backward()
    close(noise.grad, torch.tensor([-0.25, 0]).double())


@pytest.mark.parametrize("bad", [-math.inf, math.nan])
def test_other_values_that_are_not_finite_are_refused(bad):
    with pytest.raises(ValueError, match="noise"):
        sp.StructuredPrior(sp.unstructured((2,))).condition(torch.eye(2), [0.0, 0], [1, bad])
