"""The paper's Hankel completion (section 7.2): its table over many draws, and its two spectra."""

import argparse
import math
from pathlib import Path

import torch
from matplotlib import pyplot

import torch_structprior as sp

HANKEL = sp.hankel((10, 10)).double()
PROJECTOR, PERMUTATION = HANKEL.projector().to_dense(), HANKEL.permutation()
COLUMNS = ("stacked solve", "truncated SVD", "max. likelihood", "exact (slack 0)")


def draw(hankel_noise: bool, generator: torch.Generator) -> tuple:
    """A truth, half of its entries with noise, and the paper's prior for them."""
    truth = sp.StructuredPrior(HANKEL, 100.0).sample(generator=generator)
    seen = torch.randperm(100, generator=generator)[:50]
    error = torch.randn(100, generator=generator, dtype=torch.float64)
    y = (truth.flatten() + (PROJECTOR @ error if hankel_noise else error))[seen]
    noise = PROJECTOR[seen][:, seen] if hankel_noise else 1.0
    # The prior mean is the average of what was seen on each anti-diagonal.
    sums = seen // 10 + seen % 10
    averages = torch.bincount(sums, y, 19) / torch.bincount(sums, minlength=19).clamp_min(1)
    prior = sp.StructuredPrior(HANKEL, 1e-6, math.inf, mean=averages.unfold(0, 10, 1))
    return truth, prior, sp.Entries(torch.stack([seen // 10, seen % 10], 1)), y, noise


@torch.no_grad()
def errors(draws: int, hankel_noise: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """Relative errors and relative distances from Hankel, each `(draws, 4)`."""
    generator, rows = torch.Generator().manual_seed(0), []
    for _ in range(draws):
        truth, prior, *data = draw(hankel_noise, generator)
        estimates = torch.stack(
            [
                sp.diagnostics.truncated_svd_estimate(prior, *data, rank=100),
                sp.diagnostics.truncated_svd_estimate(prior, *data),
                sp.diagnostics.maximum_likelihood_estimate(prior, *data),
                sp.StructuredPrior(HANKEL, 100.0).condition(*data).mean,
            ]
        ).flatten(1)
        error = (estimates - truth.flatten()).norm(dim=1) / truth.norm()
        distance = (estimates[:, PERMUTATION] - estimates).norm(dim=1) / estimates.norm(dim=1)
        rows.append(torch.stack([error, distance]))
    return torch.stack(rows, 1).unbind()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--output", type=Path, default=Path(), help="a folder for the pictures")
    args = parser.parse_args()

    (white, distance), (hankel, _) = (errors(args.draws, kind) for kind in (False, True))
    print(f"| median (5% to 95%) of {args.draws} draws | {' | '.join(COLUMNS)} |")
    print("| --- " * 5 + "|")
    table = {
        "error, white noise": white,
        "error, Hankel noise": hankel,
        "distance from Hankel": distance,
    }
    for name, values in table.items():
        levels = values.quantile(values.new_tensor([0.5, 0.05, 0.95]), 0).T.tolist()
        print(
            f"| {name} | "
            + " | ".join("{:.3g} ({:.2g} to {:.2g})".format(*c) for c in levels)
            + " |"
        )

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, kind in zip(axes, ("white", "Hankel"), strict=True):
        _, prior, design, _, noise = draw(kind == "Hankel", torch.Generator().manual_seed(0))
        sp.plotting.spectra(
            sp.diagnostics.precision_spectra(prior, design, noise), ax, f"{kind} noise"
        )
    figure.savefig(args.output / "completion_spectra.png", dpi=90)

    _, _, design, y, _ = draw(False, torch.Generator().manual_seed(0))
    observed = torch.full((10, 10), math.nan, dtype=y.dtype).index_put_(design.indices.unbind(1), y)
    axes = sp.plotting.completion(observed, sp.complete(observed, HANKEL))
    axes[0].figure.savefig(args.output / "completion.png", dpi=75)


if __name__ == "__main__":
    main()
