"""A table of counts with a Poisson likelihood in Pyro, where NUTS stays on the structure.

The counts are the unaided distance vision of 7,477 women, by grade of the right eye (rows) and the
left (columns), from A. Stuart, Biometrika 40 (1953). The log rates are taken to be symmetric.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=500)
arguments = parser.parse_args()

counts = torch.tensor(
    [[1520, 266, 124, 66], [234, 1512, 432, 78], [117, 362, 1772, 205], [36, 82, 179, 492]],
    dtype=torch.float64,
)
structure = sp.symmetric((4, 4))
prior = sp.StructuredPrior(structure, outputscale=4.0, mean=5.0).double().requires_grad_(False)


def model():
    # NUTS moves in the structure's coordinates, so every draw of the table is symmetric.
    flat = dist.Normal(structure.reduce(prior.mean), 1.0).to_event(1).mask(False)  # no density
    log_rates = structure.offset + structure.expand(pyro.sample("coordinates", flat))
    pyro.factor("prior", prior.log_prob(log_rates))
    pyro.sample("counts", dist.Poisson(log_rates.exp()).to_event(2), obs=counts)


pyro.set_rng_seed(0)
nuts = pyro.infer.NUTS(model)
chain = pyro.infer.MCMC(nuts, arguments.draws, disable_progbar=True)
chain.run()

log_rates = structure.offset + structure.expand(chain.get_samples()["coordinates"])
rates = log_rates.exp()
print(f"every draw symmetric: {torch.equal(log_rates, log_rates.mT)}")
print(f"expected counts\n{rates.mean(0).round().int().numpy()}")
print(f"their standard deviations\n{rates.std(0).numpy().round(1)}")
