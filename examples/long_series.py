"""Fill gaps in the recording of a cell's membrane potential that matplotlib ships."""

import argparse

import numpy as np
from matplotlib import cbook

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--length", type=int, default=12_000, help="from the end of the recording")
parser.add_argument("--output", default="long_series.png")
arguments = parser.parse_args()

with cbook.get_sample_data("membrane.dat") as file:
    recording = np.frombuffer(file.read(), np.float32)[-arguments.length :].astype(float)
lost = np.arange(len(recording)) % 130 >= 115  # gaps of 15 samples
observed = np.where(lost, np.nan, recording)

prior = sp.StructuredPrior(sp.unstructured(recording.shape), base_covariance=sp.Smooth(order=2))
posterior = sp.complete(observed, prior, learn=True)

errors = np.abs(posterior.mean.detach().numpy() - recording)[lost]
spread = (posterior.variance + posterior.noise).sqrt().detach().numpy()  # of a noisy sample
print(f"{prior}\n{posterior}")
print(f"95% intervals cover {np.mean(errors < 1.96 * spread[lost]):.0%} of the lost samples")
ax = sp.plotting.series(observed, posterior)
ax.set(xlim=(len(recording) // 3, len(recording) // 3 + 700), xlabel="sample", ylabel="potential")
ax.figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
