"""Estimate a two-way table from a third of a survey and the totals of all of it.

The data are 944 voters from the 1996 American National Election Study, which statsmodels ships.
"""

import argparse

import numpy as np
import statsmodels.datasets.anes96
from matplotlib import pyplot

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="survey_table.png")
arguments = parser.parse_args()

voters = statsmodels.datasets.anes96.load_pandas().data
party, leaning = voters["PID"].astype(int), voters["selfLR"].astype(int) - 1
asked = np.random.default_rng(0).random(len(voters)) < 1 / 3
truth, sample = np.zeros((2, 7, 7))
np.add.at(truth, (party, leaning), 1)
np.add.at(sample, (party[asked], leaning[asked]), 1)

# Tripling a count c gives an estimate with a variance of about 6c; an empty cell may not be empty.
totals = sp.known_sums((7, 7), 1, truth.sum(1)) & sp.known_sums((7, 7), 0, truth.sum(0))
table = sp.StructuredPrior(totals, mean=3 * sample, base_covariance=6 * (sample + 0.5))
mean, stddev = table.mean.detach().numpy(), table.stddev.detach().numpy()

for name, estimate in [("tripled sample", 3 * sample), ("balanced", mean)]:
    print(f"{name}: error {np.sqrt(np.mean((estimate - truth) ** 2)):.1f} voters a cell")
print(f"95% intervals cover {np.mean(np.abs(mean - truth) < 1.96 * stddev):.0%} of the cells")

figure, axes = pyplot.subplots(1, 7, figsize=(12.6, 3.2), sharey=True, layout="constrained")
names = "Strong Dem., Weak Dem., Leans Dem., Independent, Leans Rep., Weak Rep., Strong Rep."
for row, (ax, name) in enumerate(zip(axes, names.split(", "), strict=True)):
    ax.errorbar(range(7), mean[row], 1.96 * stddev[row], fmt="o", ms=3, label="balanced, 95%")
    ax.plot(range(7), truth[row], "kx", label="all voters")
    ax.set(title=name, xticks=[1, 5], xticklabels=["left", "right"])
axes[0].set_ylabel("voters")
axes[3].legend()
figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
