"""Free a photograph of stripes: each column of the sensor has an offset of its own."""

import argparse

import numpy as np
import skimage.data
import torch
from matplotlib import pyplot

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=512)
parser.add_argument("--output", default="destriping.png")
arguments = parser.parse_args()

random, side = np.random.default_rng(0), arguments.side
truth = skimage.data.moon()[:side, :side] / 255
offsets = 0.05 * random.normal(size=side)
photo = (truth + offsets + 0.01 * random.normal(size=truth.shape)).astype(np.float32)

fine, broad = (
    sp.StructuredPrior(sp.unstructured(photo.shape), base_covariance=sp.Smooth(order=2))
    for _ in range(2)
)
stripes = sp.StructuredPrior(sp.constant(photo.shape, dims=0))
with torch.no_grad():
    posterior = sp.complete(photo, fine + broad + stripes, learn=True)
clean, columns = (posterior.mean - posterior.parts[2].mean).numpy(), posterior.parts[2].values


def decibels(picture: np.ndarray) -> float:
    return -10 * np.log10(np.mean((picture - truth) ** 2))


errors = columns.mean.numpy() - offsets
print(f"striped {decibels(photo):.1f} dB, restored {decibels(clean):.1f} dB")
print(f"with each column's mean made equal {decibels(photo - photo.mean(0) + photo.mean()):.1f} dB")
print(f"stripes to within {np.sqrt(np.mean(errors**2)):.4f}")
print(f"95% intervals cover {np.mean(np.abs(errors) < 1.96 * columns.stddev.numpy()):.0%} of them")
_, axes = pyplot.subplots(1, 3, figsize=(12.6, 4), layout="constrained")
for ax, picture, title in zip(axes, (photo, clean), ("striped", "restored"), strict=False):
    ax.imshow(picture, "gray", vmin=0.3, vmax=0.6)
    ax.set(xticks=[], yticks=[], title=title)
shown = np.arange(60)
axes[2].errorbar(shown, columns.mean[shown], 1.96 * columns.stddev[shown], fmt="none", label="95%")
axes[2].plot(shown, offsets[shown], "k.", label="truth")
axes[2].set(title="the first offsets", xlabel="column")
axes[2].legend()
axes[0].figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
