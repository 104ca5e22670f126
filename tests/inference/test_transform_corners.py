"""Transforms, traces and bounds, where they meet exact rows, caches and setters."""

import math

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from torch import func

import torch_structprior as sp
from tests.oracle import close, randn

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.(trace|script)")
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


@pytest.mark.parametrize("solver", ["cholesky", "qr", "dual"])
def test_forward_mode_twice_with_an_exact_row(solver):
    design, y, structure = randn(5, 9), randn(5), sp.hankel((3, 3))

    def results(outputscale):
        prior = sp.StructuredPrior(structure, outputscale, 0.3)
        posterior = prior.condition(design, y, SOME_EXACT, solver)
        return torch.stack([posterior.log_evidence, posterior.mean.sum()])

    ahead, here, behind = (results(number(1.3 + step)) for step in (1e-3, 0, -1e-3))
    close(func.jacfwd(func.jacfwd(results))(number(1.3)), (ahead - 2 * here + behind) * 1e6, 1e-5)


@pytest.mark.parametrize("build", [sp.hankel, sp.symmetric, lambda s: sp.known_sums(s, 1, 0.0)])
def test_a_structure_first_used_under_a_transform(build):
    structure, W = build((3, 3)), randn(3, 3)

    def square(W):
        return structure.project(W).square().sum() / 2

    func.hessian(square)(W)
    close(func.grad(square)(W), structure.project(W))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")  # it keeps the example's ranks
@pytest.mark.parametrize("slack", [0.3, math.inf])
def test_a_trace_of_conditioning_on_an_exact_row(slack):
    prior, design = hankel_prior(1.0, slack).requires_grad_(False), randn(5, 9)

    def mean(y):
        return prior.condition(design, y, SOME_EXACT).mean

    traced = torch.jit.trace(mean, randn(5))
    close(traced(y := randn(5)), mean(y))


@pytest.mark.parametrize("periodic", [False, True])
def test_vmap_with_a_smooth_prior(periodic):
    class Results(torch.nn.Module):
        def __init__(self):
            super().__init__()
            smooth = sp.Smooth(2.0, periodic=periodic)
            self.prior = sp.StructuredPrior(sp.unstructured((3, 3)), base_covariance=smooth)
            self.tied = hankel_prior(1.3, 0.3, base_covariance=smooth)

        def forward(self, y):
            evidence = self.tied.condition(design, y, SOME_EXACT, "dual").log_evidence
            return evidence + self.prior.variance[0, 1]

    def result(raw, y):
        return func.functional_call(model, {"prior.base_covariance.raw_lengthscale": raw}, y)

    design, model = randn(5, 9), Results().double()
    raws, ys = randn(2, *model.prior.base_covariance.raw_lengthscale.shape), randn(2, 5)
    close(func.vmap(result)(raws, ys), torch.stack(list(map(result, raws, ys))))


@pytest.mark.parametrize("transform", [func.grad, func.jacfwd, func.hessian])
@pytest.mark.parametrize("scale", ["outputscale", "lengthscale"])
def test_a_scale_that_is_set_under_a_transform(transform, scale):
    prior, design, y = hankel_prior(base_covariance=sp.Smooth()), randn(5, 9), randn(5)

    def evidence(value):
        if scale == "outputscale":
            prior.outputscale = value
            return prior.condition(design, y).log_evidence
        built = sp.StructuredPrior(prior.structure, base_covariance=sp.Smooth(value))
        return built.condition(design, y).log_evidence

    found = transform(evidence)(number(2.0))
    assert prior.outputscale.isfinite()
    ahead, here, behind = (evidence(number(2 + step)) for step in (1e-3, 0, -1e-3))
    second = transform is func.hessian
    close(found, (ahead - 2 * here + behind) * 1e6 if second else (ahead - behind) * 500, 1e-5)
    with pytest.raises(NotImplementedError, match="functional_call"):
        func.vmap(evidence)(number([1.0, 2.0]))


@pytest.mark.parametrize(
    ("structure", "slack"), [(sp.known_sums((3, 3), 1, 0.0), 0.0), (sp.hankel((3, 3)), math.inf)]
)
def test_a_trace_reads_no_property(structure, slack, tmp_path):
    model = sp.StructuredClassifier(sp.StructuredPrior(structure, 1.0, slack))
    sp.save(model.fit(randn(30, 9), torch.arange(30) % 2), tmp_path / "m", prediction_only=True)
    for fitted in (model, sp.load(tmp_path / "m")):
        close(torch.jit.trace(fitted, randn(2, 9))(x := randn(4, 9)), model(x))
    assert "posterior" in dir(model)
