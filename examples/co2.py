"""Fill gaps in the weekly Mauna Loa CO₂ record (Keeling and Whorf), which statsmodels ships.

A series' trajectory matrix `W[i, j] = series[i + j]` is Hankel, and a kernel over the index sum
makes its values smooth and seasonal. Quarter-year gaps are held out and scored.
"""

import argparse

import numpy as np
import statsmodels.datasets.co2
from matplotlib import pyplot

import torch_structprior as sp

# isort: split
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--years", type=int, default=10, help="from the start of the record")
parser.add_argument("--output", default="co2.png")
args = parser.parse_args()

record = statsmodels.datasets.co2.load_pandas().data["co2"].iloc[: 52 * args.years]
series, weeks = record.to_numpy(), np.arange(len(record))
held_out = (weeks % 70 >= 40) & (weeks % 70 < 53) & ~np.isnan(series)
known = ~held_out & ~np.isnan(series)

trend, season, weather = RBFKernel(), PeriodicKernel(), ScaleKernel(MaternKernel(1.5))
trend.lengthscale, weather.base_kernel.lengthscale, weather.outputscale = 500.0, 10.0, 0.02
season.period_length = 365.25 / 7
season.raw_period_length.requires_grad_(False)
prior = sp.StructuredPrior(
    sp.hankel((52, len(series) - 51)),
    mean=series[known].mean(),
    kernel=trend + ScaleKernel(season) + weather,
)


def entries(times: np.ndarray) -> sp.Entries:
    """One entry for each week. Its other copies in the matrix are no new measurements."""
    rows = np.minimum(times, 51)
    return sp.Entries(np.column_stack([rows, times - rows]))


posterior = sp.maximize_evidence(prior, entries(weeks[known]), series[known])
prediction = posterior.predict(entries(weeks))
mean = prediction.mean.detach().numpy()
spread = (prediction.variance + posterior.noise).sqrt().detach().numpy()

linear = np.interp(weeks, weeks[known], series[known])
print(f"{held_out.sum()} held-out weeks, root mean square error in ppm:")
for name, estimate in {"Hankel prior with a kernel": mean, "linear interpolation": linear}.items():
    print(f"  {name:<28}{np.sqrt(np.mean((estimate - series)[held_out] ** 2)):.2f}")
print(f"95% intervals cover {np.mean((abs(mean - series) < 1.96 * spread)[held_out]):.0%}")

figure, ax = pyplot.subplots(figsize=(10, 3.4), layout="constrained")
ax.fill_between(
    record.index, mean - 1.96 * spread, mean + 1.96 * spread, alpha=0.3, label="95% interval"
)
ax.plot(record.index[known], series[known], "k.", markersize=2, label="observed")
ax.plot(record.index[held_out], series[held_out], "r.", markersize=3, label="held out")
ax.set_ylabel("CO₂ (ppm)")
ax.legend()
figure.savefig(args.output, dpi=90)
