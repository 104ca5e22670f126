"""The problem of a seed."""

import math

from tests.random_problems.choices import Choices
from tests.random_problems.designs import draw_design
from tests.random_problems.gaussian import Contradiction
from tests.random_problems.measurements import Batch, draw_solver, stacked
from tests.random_problems.priors import Prior
from tests.random_problems.structures import Structure
from tests.random_problems.units import Units

# The most measurements in a batch, as multiples of the number of entries.
ROWS = {"small": [0.4, 1, 2], "mid": [0.1, 0.4, 0.4, 1.1]}


class Problem:
    """`prior.build()` and `batch.arguments()` are for the library; `expected` is the oracle's.

    `before` is the oracle's prior, or None if the mean cannot reach the structure.
    """

    def __init__(self, choices, size):
        self.choices, self.size = choices, size
        self.units = Units(choices)
        self.structure = Structure(choices, self.units, size)
        self.prior = Prior(choices, self.structure)
        self.batches, self.solvers = [], []
        try:
            self.before = self.prior.oracle()
        except Contradiction:
            self.before = None
            return
        self.outputs = choices.among("outputs", {None: 8, 1: 0.5, 2: 1, 3: 1})
        self.truth = self.before.draw(choices.stream("truth"), self.outputs or 1)
        for name in ["", "2"][: 1 + choices.chance("twice", 0.3)]:
            random = choices.stream(f"rows{name}")
            most = math.ceil(random.choice(ROWS[size]) * self.structure.size)
            count = choices.made[f"N{name}"] = int(random.integers(most // 3 + 1, most + 2))
            design = draw_design(choices, name, self.structure, count)
            several = self.outputs is not None
            self.batches.append(Batch(choices, name, self.structure, design, self.truth, several))
            self.solvers.append(draw_solver(choices, name, self.prior, self.batches))

    def expected(self):
        return self.before.given(*stacked(self.batches))


def draw(seed, size="small", forced=()):
    return Problem(Choices(seed, forced), size)
