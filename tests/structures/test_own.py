"""A structure that a user writes from the manual, with no private name."""

import math

import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn
from torch_structprior.structures.labelled import Labelled, Labelling


class Lines(sp.Structure):
    """Series on a straight line through `start`, which is their first value."""

    def __init__(self, length, start):
        super().__init__((length,))
        self.rank, self.start = 1, start
        ramp = torch.arange(length, dtype=torch.float64)
        self.register_buffer("ramp", ramp / ramp.norm())

    def expand_flat(self, z):
        return z * self.ramp.to(z)

    def reduce_flat(self, w):
        return w @ self.ramp.to(w)[:, None]

    def offset_flat(self, device):
        level = torch.full_like(self.ramp, self.start, device=device)
        return level - self.project_flat(level) if self.start else None


def lines(start):
    A = np.vstack([np.eye(6)[:1], np.diff(np.eye(6), 2, axis=0)])
    return oracle.Case(Lines(6, start), A, np.append(start, np.zeros(4)))


def test_it_is_a_structure():
    oracle.check_structure(lines(2.0))
    oracle.check_structure(lines(2.0) & oracle.summed(np.linspace(2, 7, 6), (0,)))
    oracle.check_structure(oracle.kron(lines(0.0), oracle.named("symmetric", (2, 2))))
    assert repr(Lines(6, 0.0)) == "Lines((6,))"


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "dual", "iterative"])
@pytest.mark.parametrize("slack", [0.0, 0.3])
def test_it_works_with_every_solver(solver, slack):
    case, design, y = lines(2.0), randn(4, 6), randn(4)
    C = oracle.covariance(case, 1.5, slack)
    mean, cov, _ = oracle.posterior(case.offset, C, design.numpy(), y.numpy(), np.eye(4))
    post = sp.StructuredPrior(case.structure, 1.5, slack).condition(design, y, solver=solver)
    close(post.mean, mean[0], 1e-8)
    close(post.variance, np.diag(cov), 1e-8)


def test_it_completes_and_says_what_it_lacks():
    close(sp.complete([2, math.nan, 4, 5, math.nan, 7], Lines(6, 2.0)).mean, np.arange(2, 8), 1e-4)
    with pytest.raises(TypeError, match="reduce_flat"):
        type("Half", (sp.Structure,), {"expand_flat": lambda self, z: z})((3,))


def test_a_labelling_may_fix_entries_at_any_value():
    class EndsAtFive(Labelled):
        rank = 1

        def label_entries(self):
            return Labelling(np.array([0, 0, 1]), values=np.array([0, 0, 5]))

    structure = EndsAtFive((3,))
    assert sp.StructuredPrior(structure).mean.tolist() == [0, 0, 5]
    assert structure.contains([[1.0, 1, 5], [1, 1, 0]]).tolist() == [True, False]
