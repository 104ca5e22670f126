"""Scales under GPyTorch's constraints, and what their setters do to the graph."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan

import torch_structprior as sp
from tests.oracle import close, randn
from torch_structprior._plumbing.scales import unconstrained_state


def scaled(name, value=2.25, constraint=None):
    if name == "offset":
        structure = sp.hankel((3, 3))
        return sp.StructuredPolynomialKernel(
            structure, value, offset_constraint=constraint
        ).double()
    prior = sp.StructuredPrior(sp.hankel((3, 3)), value, value).double()
    if constraint is not None:
        prior.register_constraint(f"raw_{name}", constraint)
    return prior


every_scale = pytest.mark.parametrize("name", ["outputscale", "slack", "offset"])


@every_scale
def test_getters_and_setters(name):
    module = scaled(name, constraint=Interval(2.0, 3.0))
    raw = getattr(module, f"raw_{name}")
    close(getattr(module, name).sum(), 2.25, 1e-6)
    raw.data.fill_(1.5)
    close(getattr(module, name), 2 + raw.sigmoid())
    for value in (2.0, 2.7, 3.0):
        setattr(module, name, value)
        close(getattr(module, name).sum(), value)
        assert raw.isfinite().all()
    with pytest.raises(RuntimeError, match="out of bounds of its current constraints"):
        setattr(module, name, 3.5)


@pytest.mark.parametrize(
    ("constraint", "start"),
    [
        (Interval(4.0, 6.0), 5.0),
        (Interval(2.0, 6.0, initial_value=3.0), 3.0),
        (GreaterThan(4.0, transform=None), 4.0),
        (LessThan(1.0), 0.5),
    ],
)
def test_where_a_constrained_scale_starts(constraint, start):
    close(scaled("outputscale", constraint=constraint).outputscale, start, 1e-6)


@every_scale
def test_state_dicts(name):
    module, twin = (scaled(name, value, Interval(2.0, 3.0)) for value in (2.1, 2.9))
    twin.load_state_dict(module.state_dict())
    for same in (twin, pickle.loads(pickle.dumps(module))):
        assert torch.equal(getattr(same, name), getattr(module, name))
    twin.load_state_dict(scaled(name, 2.4).state_dict())
    close(getattr(twin, name).sum(), 2.4)
    with pytest.warns(UserWarning, match="moves to the nearest bound"):
        twin.load_state_dict(scaled(name, 7.0).state_dict())
    close(getattr(twin, name).sum(), 3.0)
    with pytest.raises(ValueError, match="saved under a constraint"):
        scaled(name).load_state_dict(module.state_dict(), strict=False)
    plain = scaled(name)
    plain.load_state_dict(module.state_dict() | unconstrained_state(module), strict=False)
    assert torch.equal(getattr(plain, name), getattr(module, name))


@pytest.mark.parametrize("transform", [{}, {"transform": None}])
@pytest.mark.parametrize(("lower", "upper"), [(0.5, 2.0), (1.0, 1e4), (500.0, 600.0)])
def test_the_evidence_is_maximised_within_the_bounds(lower, upper, transform):
    # With Φ = I and noise 1, the unbounded maximum is at the mean square less 1.
    y, prior = 5 * randn(16), sp.StructuredPrior(sp.unstructured((16,))).double()
    prior.register_constraint("raw_outputscale", Interval(lower, upper, **transform))
    sp.maximize_evidence(prior, torch.eye(16).double(), y, 1.0)
    close(prior.outputscale, (y.square().mean() - 1).clamp(lower, upper), 1e-5)


def test_the_classifier_learns_within_the_bounds():
    prior, x = sp.StructuredPrior(sp.unstructured((4,))), randn(40, 4)
    prior.register_constraint("raw_outputscale", Interval(20.0, 30.0))
    sp.StructuredClassifier(prior).fit(x, x[:, 0] > 0, learn=True)
    close(prior.outputscale, 20.0, 1e-5)


@every_scale
@pytest.mark.parametrize("bounded", [False, True])
def test_setters_keep_the_graph(name, bounded):
    module = scaled(name, constraint=Interval(1.0, 9.0) if bounded else None)
    u = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    setattr(module, name, u.exp())
    close(torch.autograd.grad(getattr(module, name).square().sum(), u)[0], 2 * (2 * u).exp())
    close(getattr(copy.deepcopy(module), name), getattr(module, name))

    setattr(module, name, 2 * getattr(module, name))  # from parameters, so copied
    for _ in range(2):
        getattr(module, name).sum().backward()


def test_botorch_draws_again_outside_the_bounds():
    botorch = pytest.importorskip("botorch")
    prior = scaled("outputscale", constraint=Interval(2.0, 3.0))
    prior.register_prior("hyperprior", gpytorch.priors.UniformPrior(1.0, 5.0), "outputscale")
    for _ in range(10):
        botorch.optim.utils.sample_all_priors(prior)
        assert 2 <= prior.outputscale <= 3


def test_a_kernel_follows_its_prior(device):
    structure = sp.hankel((3, 3)).to(device)
    prior = sp.StructuredPrior(structure, kernel=gpytorch.kernels.RBFKernel())
    prior.register_constraint("raw_outputscale", Interval(0.5, 3.0))
    assert {tensor.device.type for tensor in prior.state_dict().values()} == {device.type}
    close(prior.variance, torch.ones(3, 3), 1e-6)
