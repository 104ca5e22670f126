"""Transforms, traces and bounds, where they meet exact rows, caches and setters."""


import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval

import torch_structprior as sp
from tests.oracle import close

SOME_EXACT = torch.tensor([0, 0.1, 0.2, 0.3, 0.4], dtype=torch.float64)


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def hankel_prior(*scales, **options):
    return sp.StructuredPrior(sp.hankel((3, 3)), *scales, **options).double()


@pytest.mark.parametrize("constraint", [Interval(2.0**-20, 1e12), GreaterThan(2.0**-70)])
def test_a_scale_on_its_lower_bound_reads_back(constraint):
    prior, least = hankel_prior(), float(constraint.lower_bound)
    prior.register_constraint("raw_outputscale", constraint)
    prior.outputscale = least
    close(prior.outputscale / least, 1.0, 1e-12)
