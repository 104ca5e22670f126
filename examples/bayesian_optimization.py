"""Place four identical heaters along a rod to match a heat profile, with BoTorch.

The order of the heaters cannot matter, so each trial tells an `InvariantKernel` about 24 points.
Without `normalize`, its variance is largest where heaters coincide, which draws the search there.
"""

import argparse
import warnings

import torch

import torch_structprior as sp

# isort: split
import botorch
import gpytorch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=20)
parser.add_argument("--seeds", type=int, default=5)
args = parser.parse_args()
torch.set_default_dtype(torch.float64)
# BoTorch reports each time that it restarts its own optimiser.
warnings.filterwarnings("ignore", "Optimization failed")
BOUNDS = torch.tensor([[0.0] * 4, [1.0] * 4])


def mismatch(x: torch.Tensor) -> torch.Tensor:
    def profile(places: torch.Tensor) -> torch.Tensor:
        return (-(((places[..., None] - torch.linspace(0, 1, 50)) / 0.15) ** 2)).exp().sum(-2)

    wanted = profile(torch.tensor([0.1, 0.35, 0.45, 0.85]))
    return (profile(x) - wanted).square().mean(-1, keepdim=True)


def search(name: str, seed: int) -> float:
    torch.manual_seed(seed)
    x = torch.rand(6, 4)
    for _ in range(args.trials):
        kernel = gpytorch.kernels.MaternKernel(lengthscale_prior=gpytorch.priors.GammaPrior(3, 6))
        if name != "plain":
            every_order = [[1, 0, 2, 3], [1, 2, 3, 0]]
            kernel = sp.InvariantKernel(kernel, every_order, normalize=name == "normalized")
        y = -mismatch(x)
        model = botorch.models.SingleTaskGP(x, y, covar_module=gpytorch.kernels.ScaleKernel(kernel))
        botorch.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        improvement = botorch.acquisition.LogExpectedImprovement(model, y.max())
        new, _ = botorch.optim.optimize_acqf(
            improvement, BOUNDS, 1, num_restarts=4, raw_samples=256
        )
        x = torch.cat([x, new])
    return mismatch(x).min().item()


print(f"Least mismatch after 6 random and {args.trials} chosen trials, over {args.seeds} seeds")
for name in ("plain", "invariant", "normalized"):
    best = torch.tensor([search(name, seed) for seed in range(args.seeds)])
    print(
        f"  {name:<10} median {best.quantile(0.5):.4f}, from {best.min():.4f} to {best.max():.4f}"
    )
