"""The problem of a seed."""

import math

from tests.random_problems.choices import Choices
from tests.random_problems.designs import draw_design
from tests.random_problems.gaussian import Contradiction, Undecided
from tests.random_problems.measurements import Batch, draw_solver, stacked
from tests.random_problems.priors import Prior
from tests.random_problems.structures import Structure
from tests.random_problems.sums import Sum
from tests.random_problems.units import Units

# The most measurements in a batch, as multiples of the number of entries.
ROWS = {"small": [0.4, 1, 2], "mid": [0.1, 0.4, 0.4, 1.1]}

FLAT = "covariance=base,latent,values C=walk,graph,intrinsic K=walk,graph,intrinsic"
SPARSE = "slack=none design=entries,scipy_sparse noise=scalar,variances,some_zero solver=sparse"
EXACT_ENTRIES = (
    "structure=sums,sparse_rows,dense_rows covariance=base C=variances,smooth,precision,walk,graph "
    f"{SPARSE} design=entries noise=zero,some_zero"
)
SUM = "structure=unstructured parts=1 units=none,overall,measurements,equations"

# Combinations that have routes of their own, and that independent choices would seldom reach.
# Each has a weight among the small seeds, one among the mid-size ones, and the choices it forces.
THEMES = {
    None: (16, 6, ""),
    "sparse_equations": (1, 3, "structure=sparse_rows parts=2 covariance=base"),
    "table": (1, 2, "structure=sums and=sums parts=2 covariance=base C=some_zero"),
    "image": (0.5, 2, "structure=unstructured parts=1 covariance=base C=smooth slack=none"),
    "whole_grid": (
        0.7,
        0.7,
        "structure=unstructured parts=1 covariance=base C=smooth slack=none design=every_entry "
        "noise=scalar solver=auto design_learning=every_entry solver_learning=auto",
    ),
    "sparse_factor": (0.5, 2, "covariance=base slack=none design=scipy_sparse solver=sparse"),
    "matrix_free": (1, 2, "design=function noise=scalar solver=iterative"),
    "in_pieces": (1, 0.5, "batches=2 design=dense design2=dense noise=scalar ask=gradient"),
    "flat": (1, 1, FLAT),
    "flat_sparse": (1, 2, f"{FLAT} {SPARSE}"),
    "flat_learning": (0.3, 0.7, f"{FLAT} slack=none ask=learning"),
    "flat_sparse_learning": (
        0.2,
        0.7,
        f"{FLAT} {SPARSE} ask=learning design_learning=entries,scipy_sparse solver_learning=sparse",
    ),
    "dying_series": (
        0.3,
        1,
        "structure=hankel,toeplitz,symmetric,sums,fixed covariance=base C=autoregression",
    ),
    "exact_entries": (0.8, 1.5, EXACT_ENTRIES),
    "sum": (3, 2, SUM),
    "sparse_sum": (1.5, 1.5, f"{SUM} {SPARSE}"),
    "sum_in_own_units": (1, 0.7, f"{SUM} units=entries,measurements+equations+entries"),
    "skew_entries": (0.4, 0.7, f"structure=skew,invariant parts=1 {SPARSE} design=entries"),
}


class Problem:
    """`prior.build()` and `batch.arguments()` are for the library; `expected` is the oracle's.

    `before` is the oracle's prior, or None if the mean cannot reach the structure.
    """

    def __init__(self, choices, size):
        self.choices, self.size = choices, size
        weights = {name: theme[size == "mid"] for name, theme in THEMES.items()}
        settings = THEMES[choices.among("theme", weights)][2].split()
        choices.forced = dict(setting.split("=") for setting in settings) | choices.forced
        self.units = Units(choices)
        self.structure = Structure(choices, self.units, size)
        self.is_sum = "sum" in str(choices.made["theme"])
        self.prior = (
            Sum(choices, self.structure, size) if self.is_sum else Prior(choices, self.structure)
        )
        self.batches, self.solvers = [], []
        try:
            self.before = self.prior.oracle()
        except Contradiction:
            self.before = None
            return
        self.outputs = choices.among("outputs", {None: 8, 1: 0.5, 2: 1, 3: 1})
        self.truth = self.before.draw(choices.stream("truth"), self.outputs or 1)
        for name in ["", "2"][: choices.among("batches", {1: 7, 2: 3})]:
            random = choices.stream(f"rows{name}")
            most = math.ceil(random.choice(ROWS[size]) * self.structure.size)
            count = choices.made[f"N{name}"] = int(random.integers(most // 3 + 1, most + 2))
            design = draw_design(choices, name, self.structure, count)
            several = self.outputs is not None
            self.batches.append(Batch(choices, name, self.structure, design, self.truth, several))
            self.solvers.append(draw_solver(choices, name, self.prior, self.batches))

    def expected(self):
        first = self.before.given(*stacked(self.batches[:1])) if self.prior.belief.moves else None
        if first and not first.proper:
            raise Undecided("the first values of an autoregression are undetermined")
        return self.before.given(*stacked(self.batches))


def draw(seed, size="small", forced=()):
    return Problem(Choices(seed, forced), size)
