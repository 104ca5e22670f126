"""Identify a cubic Volterra system, `y[t] = Σ W[i, j, k] x[t-i] x[t-j] x[t-k] + noise`.

W is symmetric, and fades with the lags. Symmetry alone changes no prediction, because the
regressors are symmetric already; it leaves few enough values to put a decaying kernel on.
"""

import argparse

import torch

import torch_structprior as sp

# isort: split
import gpytorch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=int, nargs="+", default=[25, 50, 100, 200, 400, 800])
parser.add_argument("--seeds", type=int, default=5)
args = parser.parse_args()
MEMORY = 10
SHAPE = (MEMORY,) * 3


class Decaying(gpytorch.kernels.RBFKernel):
    """Smooth in the lags, with a variance that falls exponentially in their sum."""

    def __init__(self) -> None:
        super().__init__()
        self.log_rate = torch.nn.Parameter(torch.tensor(-1.0))

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, **params) -> torch.Tensor:
        left, right = ((-self.log_rate.exp() * x.sum(-1)).exp() for x in (x1, x2))
        return left[:, None] * super().forward(x1, x2, **params) * right


def system(count: int) -> tuple[sp.OuterProducts, torch.Tensor]:
    """Two filters, each followed by a cube: the regressors, and the output without noise."""
    lags = torch.arange(MEMORY, dtype=torch.float64)
    filters = torch.stack([0.7**lags, 0.75**lags * (0.8 * lags).cos()], 1)
    past = torch.randn(count + MEMORY - 1, dtype=torch.float64).unfold(0, MEMORY, 1).flip(1)
    return sp.OuterProducts([past] * 3), (past @ filters).pow(3).sum(1)


PRIORS = {
    "unstructured": lambda: sp.StructuredPrior(sp.unstructured(SHAPE)),
    "symmetric, decaying": lambda: sp.StructuredPrior(sp.symmetric(SHAPE), kernel=Decaying()),
}
print(f"Relative error on new inputs, median of {args.seeds} seeds\n")
print(f"{'samples':>8}" + "".join(f"{name:>22}" for name in PRIORS))
for size in args.sizes:
    errors = torch.zeros(args.seeds, len(PRIORS))
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        (test, truth), (design, clean) = system(2000), system(size)
        y = clean + torch.randn_like(clean)
        for column, make in enumerate(PRIORS.values()):
            predicted = sp.maximize_evidence(make(), design, y).predict(test).mean.detach()
            errors[seed, column] = (predicted - truth).norm() / truth.norm()
    print(f"{size:>8}" + "".join(f"{error:>22.3f}" for error in errors.quantile(0.5, 0)))
