"""One call's worth of data, and the solvers that the manual promises for it."""

import numpy as np
import scipy.linalg

from tests.random_problems.covariances import draw_form
from tests.random_problems.designs import stated_rows
from tests.random_problems.gaussian import cleaned

# The noise's standard deviation, beside that of an entry.
LEVELS = {1.0: 3, 0.5: 3, 2.0**-3: 3, 2.0**-6: 1, 2.0**-9: 0.3}


class Batch:
    """A design, noise, and measurements y `(outputs, N)` of the rows of `truth`."""

    def __init__(self, choices, name, structure, design, truth, several=False, noise=None):
        self.structure, self.design, self.several = structure, design, several
        count = len(design.rows)
        self.noise = noise or draw_form(
            choices, f"noise{name}", "noise", (count,), design.row_units
        )
        self.level = choices.among(f"level{name}", LEVELS)
        self.noise_root = self.level * self.noise.root
        errors = choices.stream(f"errors{name}").normal(size=(len(truth), self.noise_root.shape[1]))
        self.y = cleaned(truth @ design.rows.T + errors @ self.noise_root.T)

    def stated_design(self):
        return self.design.build(stated_rows(self.design, self.structure))

    def stated_y(self, y=None):
        y = (self.y if y is None else y) * self.design.row_units
        return self.structure.units.array(y.T if self.several else y[0])

    def stated_noise(self):
        return self.noise.build(self.structure.units, self.level * self.design.row_units)

    def arguments(self):
        return self.stated_design(), self.stated_y(), self.stated_noise()


def stacked(batches):
    """The design, y and the noise's root of all the data, as `Gaussian.given` takes them."""
    return (
        np.vstack([batch.design.rows for batch in batches]),
        np.hstack([batch.y for batch in batches]),
        scipy.linalg.block_diag(*(batch.noise_root for batch in batches)),
    )


def stacked_units(batches):
    return np.concatenate([batch.design.row_units for batch in batches])


def _entries_serves(prior, batches):
    return (
        prior.slack == 0
        and prior.structure.ties
        and prior.belief.independent
        and all(batch.design.entries and batch.noise.diagonal for batch in batches)
    )


def _iterative_serves(prior, batches):
    return not prior.belief.moves and all(batch.noise.regular for batch in batches)


def _sparse_serves(prior, batches):
    return (
        prior.slack == 0
        and prior.belief.sparse_precision
        and prior.varies
        and (prior.structure.ties or prior.belief.conditioned)
        and all(batch.design.sparse and batch.noise.sparse_precision for batch in batches)
        and all(batch.noise.regular or batch.design.entries for batch in batches)
    )


# Each solver's weight, and whether the manual says that it takes a problem.
SOLVERS = {
    "auto": (4, lambda prior, batches: True),
    "cholesky": (2, lambda prior, batches: True),
    "qr": (2, lambda prior, batches: True),
    "dual": (2, lambda prior, batches: prior.proper),
    "iterative": (3, _iterative_serves),
    "sparse": (10, _sparse_serves),
    "entries": (20, _entries_serves),
}


def serves(solver, prior, batches):
    return SOLVERS[solver][1](prior, batches)


def draw_solver(choices, name, prior, batches):
    """Mostly one that takes the problem. The others must refuse it, or be right all the same."""
    otherwise = 0.15 if all(batch.design.sparse for batch in batches) else 0.02
    if hasattr(prior, "parts"):  # a sum, which the sparse solver often takes
        otherwise *= 3
    weights = {
        s: w if serves(s, prior, batches) else w * otherwise for s, (w, _) in SOLVERS.items()
    }
    return choices.among(f"solver{name}", weights)
