"""Calling a user's module in eval mode, without changing it."""

import copy
import functools

import pytest
import torch
from torch import nn

from torch_structprior._plumbing.module import evaluating, frozen_copy

pytestmark = pytest.mark.filterwarnings("ignore:.*(torch.jit|weight_norm|not a leaf)")


def layers():
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout())


class Indirect(nn.Module):
    """Reaches its layers by something other than their attribute."""

    def __init__(self, reach):
        super().__init__()
        self.layers = layers()
        self.call = reach(self)

    def run(self, x):
        return self.layers(x)

    def forward(self, x):
        return (self.call[0] if isinstance(self.call, list) else self.call)(x)


class Tapped(nn.Module):
    """Takes its result from a hook, as feature extractors do."""

    def __init__(self):
        super().__init__()
        self.layers = layers()
        self.layers[1].register_forward_hook(self.keep)

    def keep(self, module, inputs, output):
        self.kept = output

    def forward(self, x):
        self.layers(x)
        return self.kept


def compiled_in_place():
    module = layers()
    module.compile(backend="eager")
    return module


MODULES = {
    "plain": layers,
    "method": lambda: Indirect(lambda m: m.run),
    "closure": lambda: Indirect(lambda m: lambda x: m.layers(x)),
    "default": lambda: Indirect(lambda m: lambda x, f=m.layers: f(x)),
    "partial": lambda: Indirect(lambda m: functools.partial(Indirect.run, m)),
    "list": lambda: Indirect(lambda m: [m.layers]),
    "hook": Tapped,
    "script": lambda: torch.jit.script(layers()),
    "holds a script": lambda: nn.Sequential(torch.jit.script(layers())),
    "trace": lambda: torch.jit.trace(nn.Sequential(nn.Linear(3, 4)), torch.ones(2, 3)),
    "graph": lambda: torch.fx.symbolic_trace(layers()),
    "compiled": lambda: torch.compile(layers(), backend="eager"),
    "compiled in place": compiled_in_place,
    "parametrized": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 4)),
    "weight norm": lambda: nn.utils.weight_norm(nn.Linear(3, 4)),
}


@pytest.mark.parametrize("kind", MODULES)
@pytest.mark.parametrize("frozen", [False, True])
def test_a_module_acts_as_in_eval_mode_and_stays_as_it_was(kind, frozen):
    module, x = MODULES[kind](), torch.randn(5, 3)
    state, parameters = copy.deepcopy(module.state_dict()), list(module.parameters())
    with evaluating(module) as evaluated:
        found = frozen_copy(module, torch.float64)(x.double()) if frozen else evaluated(x)
        assert all(part.training for part in module.modules())
    assert all(part.training for part in module.modules())
    torch.testing.assert_close(module.state_dict(), state, rtol=0, atol=0)
    expected = module.eval()(x)
    torch.testing.assert_close(found.float(), expected)
    slopes = [torch.autograd.grad(y.sum(), parameters) for y in (found, expected)]
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["plain", "closure", "script"])
def test_a_frozen_copy_ignores_later_training(kind):
    module, x = MODULES[kind]().eval(), torch.randn(5, 3)
    frozen, expected = frozen_copy(module, torch.float32), module(x)
    for parameter in module.train().parameters():
        parameter.data.add_(1)
    torch.testing.assert_close(frozen(x), expected)


class DrawsAtFirstCall(nn.Module):
    def forward(self, x):
        if not hasattr(self, "matrix"):
            self.matrix = torch.randn(x.shape[1], 4)
            self.register_buffer("shift", torch.randn(4))
        return x @ self.matrix + self.shift


@pytest.mark.parametrize(
    "build", [DrawsAtFirstCall, lambda: nn.Sequential(nn.LazyLinear(4), nn.LazyBatchNorm1d())]
)
def test_what_a_module_sets_up_at_its_first_call_is_kept(build):
    module, x = build(), torch.randn(5, 3)
    with evaluating(module) as evaluated:
        first, second = evaluated(x), evaluated(x)
    assert torch.equal(first, second) and torch.equal(first, module.eval()(x))
