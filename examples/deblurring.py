"""Deblur a photograph that scikit-image ships. The blur is a torch function; the rest is
learned."""

import argparse

import skimage.data
import skimage.transform
import torch

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=512)
parser.add_argument("--output", default="deblurring.png")
arguments = parser.parse_args()

photo = torch.tensor(skimage.transform.resize(skimage.data.camera(), (arguments.side,) * 2)).float()


def blur(image):
    """A camera that moved 11 pixels during the exposure."""
    return sum(image.roll((step // 2, step), (0, 1)) for step in range(-5, 6)) / 11


torch.manual_seed(0)
blurred = blur(photo) + 0.01 * torch.randn_like(photo)

prior = sp.StructuredPrior(sp.unstructured(photo.shape), base_covariance=sp.Smooth())
posterior = sp.maximize_evidence(prior, blur, blurred)

before, after = (-10 * (x - photo).square().mean().log10() for x in (blurred, posterior.mean))
covered = ((posterior.mean - photo).abs() < 1.96 * posterior.stddev).float().mean()
print(f"{prior}\nnoise {posterior.noise.sqrt():.4f}; 95% intervals cover {covered:.0%}")
print(f"blurred {before:.1f} dB, restored {after:.1f} dB")
sp.plotting.image(blurred, posterior)[0].figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
