"""Denoise, fill and continue a sum of damped oscillations, with no rank or noise given."""

import argparse

import numpy as np

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--length", type=int, default=200, help="of which the last fifth is a forecast")
parser.add_argument("--output", default="low_rank.png")
arguments = parser.parse_args()

random, length = np.random.default_rng(0), arguments.length
t = np.arange(length)
truth = sum(
    amplitude * np.exp(-t / life) * np.cos(2 * np.pi * t / period)
    for amplitude, life, period in [(1.0, 300, 41), (1.0, 120, 13), (0.8, 60, 7)]
)
observed = truth + 0.25 * random.normal(size=length)
observed[(random.random(length) < 0.4) | (t >= 0.8 * length)] = np.nan

hankel = sp.hankel((length // 2, length - length // 2 + 1))
posterior = sp.complete(observed, hankel, matrix_rank="auto")

errors = posterior.values.mean.numpy() - truth
covered = np.abs(errors) < 1.96 * posterior.values.stddev.numpy()
print(f"rank {posterior.matrix_rank}, noise {posterior.noise.sqrt():.2f}")
print(f"root mean square error {np.mean(errors**2) ** 0.5:.3f}")
print(f"95% intervals cover {covered.mean():.0%} of the truth")
ax = sp.plotting.series(observed, posterior)
ax.plot(t, truth, "--", color="C3", linewidth=0.8, label="truth")
ax.legend(loc="upper right", ncols=4)
ax.set(xlabel="sample")
ax.figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
