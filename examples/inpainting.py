"""Fill in a photograph that scikit-image ships, which has lost half its pixels and two patches."""

import argparse

import numpy as np
import skimage.color
import skimage.data
import skimage.transform

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=256)
parser.add_argument("--output", default="inpainting.png")
arguments = parser.parse_args()

side = arguments.side
photo = skimage.transform.resize(skimage.color.rgb2gray(skimage.data.astronaut()), (side, side))
lost = np.random.default_rng(0).random(photo.shape) < 0.5
lost[side // 8 : side // 5, 2 * side // 3 : 4 * side // 5] = True
lost[3 * side // 4 : 3 * side // 4 + side // 40, side // 8 : side // 2] = True
observed = np.where(lost, np.nan, photo)

prior = sp.StructuredPrior(sp.unstructured(photo.shape), base_covariance=sp.Smooth(order=2))
posterior = sp.complete(observed, prior, noise=0.01**2, learn=True)

errors = np.abs(posterior.mean.detach().numpy() - photo)[lost]
covered = np.mean(errors < 1.96 * posterior.stddev.detach().numpy()[lost])
print(f"{prior}\n{posterior}")
print(f"lost pixels: error {np.sqrt(np.mean(errors**2)):.3f}; 95% intervals cover {covered:.0%}")
sp.plotting.image(observed, posterior)[0].figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
