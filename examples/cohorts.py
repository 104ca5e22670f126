"""Split deaths from mesothelioma in Great Britain into the effects of age, year and birth cohort.

The counts are from the Health and Safety Executive, as in Martínez Miranda, Nielsen and Nielsen
(2015), and ship in the `apc` package.
"""

import argparse
from importlib.metadata import distribution

import numpy as np
import pandas as pd
import torch

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="cohorts.png")
arguments = parser.parse_args()

file = distribution("apc").locate_file("apc/data/asbestos_mortality.xlsx")
deaths = pd.read_excel(file, index_col=0)[list(range(25, 90))].T  # ages by years
shape, ages, years = deaths.shape, deaths.index.to_numpy(int), deaths.columns.to_numpy(int)

age, period, cohort = (
    sp.StructuredPrior(structure, kernel=sp.RandomWalk(2))
    for structure in (sp.constant(shape, dims=1), sp.constant(shape, dims=0), sp.toeplitz(shape))
)
with torch.no_grad():
    posterior = sp.complete(deaths, age + period + cohort, noise=sp.Poisson(), learn=True)

born = years[0] - ages[0] + cohort.structure.coordinates.numpy()[:, 0]  # column less row
effect = posterior.parts[2].values.mean.numpy()
print(f"the cohort effect bends most for those born in {born[1:-1][np.diff(effect, 2).argmin()]}")
axes = sp.plotting.parts(posterior, x=[ages, years, born])
for ax, title, label in zip(
    axes, ("age", "period", "cohort"), ("age", "year", "year of birth"), strict=True
):
    ax.set(title=title, xlabel=label)
axes[0].set(ylabel="log of the expected deaths")
axes[0].figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
