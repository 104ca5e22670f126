"""Split the monthly CO₂ record of Mauna Loa, which statsmodels ships, into trend and season.

The data are from C. D. Keeling and T. P. Whorf, Scripps Institution of Oceanography.
"""

import argparse

import numpy as np
import statsmodels.datasets
import torch

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--years", type=int, default=43, help="up to 2001")
parser.add_argument("--output", default="trend_and_season.png")
arguments = parser.parse_args()

record = statsmodels.datasets.co2.load_pandas().data["co2"].resample("MS").mean()
record = record[-12 * arguments.years :]
lost = (np.arange(len(record)) % 40 >= 34) & record.notna()  # gaps of half a year
observed, series = record.mask(lost), sp.unstructured(record.shape)

trend = sp.StructuredPrior(series, base_covariance=sp.RandomWalk(2))
season = sp.StructuredPrior(sp.tied(record.index.month), kernel=sp.RandomWalk(2, periodic=True))
weather = sp.StructuredPrior(series, base_covariance=sp.Smooth(3.0))
with torch.no_grad():
    posterior = sp.complete(observed, trend + season + weather, learn=True)

errors = (posterior.mean.numpy() - record)[lost]
spread = (posterior.variance + posterior.noise).sqrt().numpy()[lost]
print(f"error in the gaps {np.sqrt(np.mean(errors**2)):.2f} ppm")
print(
    f"by linear interpolation {np.sqrt(np.mean((observed.interpolate() - record)[lost] ** 2)):.2f}"
)
print(f"95% intervals cover {np.mean(np.abs(errors) < 1.96 * spread):.0%}")
years = record.index.year + (record.index.month - 1) / 12
axes = sp.plotting.parts(posterior, x=[years, range(1, 13), years])
for ax, title in zip(axes, ("trend", "season, by month", "weather"), strict=True):
    ax.set(title=title, ylabel="ppm")
axes[0].figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
