"""Sparse-view CT: a sparse design, a smooth prior, zeros outside the body, and a lower bound."""

import argparse

import numpy as np
import scipy.ndimage
import scipy.sparse
import skimage.data
import skimage.transform
from matplotlib import pyplot

import torch_structprior as sp


def phantom(side):
    """The Shepp-Logan head, as scikit-image ships it."""
    return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))


def projections(side, views):
    """Parallel beams. In each view, a pixel shares its value between the two nearest detectors."""
    detectors = int(side * 2**0.5) + 3
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.linspace(0, np.pi, views, endpoint=False)[:, None]
    place = columns * np.cos(angles) + rows * np.sin(angles) + (detectors - 1) / 2
    ray = place.astype(np.int32) + detectors * np.arange(views, dtype=np.int32)[:, None]
    pixel = np.broadcast_to(np.arange(side**2, dtype=np.int32), (2, *ray.shape))
    shares = np.stack([1 - place % 1, place % 1])
    entries = np.stack([ray, ray + 1]).ravel(), pixel.ravel()
    return scipy.sparse.csr_array((shares.ravel(), entries), (views * detectors, side**2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--views", type=int, default=30)
    parser.add_argument("--output", default="tomography.png")
    arguments = parser.parse_args()

    truth, design = phantom(arguments.side), projections(arguments.side, arguments.views)
    sinogram = design @ truth.ravel() + np.random.default_rng(0).normal(0, 0.3, design.shape[0])

    outside = ~scipy.ndimage.binary_fill_holes(truth > 0)
    prior = sp.StructuredPrior(sp.fixed_entries(outside), base_covariance=sp.Smooth())
    posterior = sp.maximize_evidence(prior, design, sinogram)

    mode = posterior.bounded(lower=0).mode.numpy()  # no tissue has a negative density

    error = (posterior.mean.detach().numpy() - truth).std()
    print(f"{prior}\nnoise {posterior.noise.sqrt():.2f}, error {error:.3f}")
    print(f"with lower=0, error {(mode - truth).std():.3f}")
    figure, axes = pyplot.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
    sp.plotting.image(sinogram.reshape(arguments.views, -1), posterior, axes[[0, 1, 3]])
    plain = axes[1].images[0]
    figure.colorbar(axes[2].imshow(mode, plain.cmap, plain.norm), shrink=0.8)
    axes[2].set(xticks=[], yticks=[], title="mode with lower=0")
    figure.savefig(arguments.output, dpi=90)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
