"""The paper's second figure: the posterior's square-root precision under four priors, on MNIST."""

import argparse
import math

from matplotlib import pyplot

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", help="torchvision's data folder (default: the package's sample)")
parser.add_argument("--train-size", type=int, default=10_000)
parser.add_argument("--output", default="mnist_spectra.png")
args = parser.parse_args()

images = sp.datasets.load(root=args.root).train_x[: args.train_size]
design = sp.RandomFourierFeatures(784, (25, 25), phase=False)(images)

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
for ax, outputscale in zip(axes, (1e-6, 1e-3), strict=True):
    curves = {}
    for name in ("unstructured", "symmetric", "hankel", "circulant"):
        prior = sp.StructuredPrior(getattr(sp, name)((25, 25)), outputscale, slack=math.inf)
        curves[name] = sp.diagnostics.precision_spectra(prior, design).posterior
    sp.plotting.spectra(curves, ax, f"outputscale {outputscale:.0e}, {len(images):,} images")
figure.savefig(args.output, dpi=90)
print(f"Wrote {args.output}")
