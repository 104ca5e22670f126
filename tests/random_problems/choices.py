"""The random choices of one seed. Each feature has its own stream, so a new one moves no other."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Choices that the others show, and that a description leaves out.
COUNTS = ("parts", "batches")


class Option(NamedTuple):
    """An entry in a feature's table."""

    weight: float
    value: Any
    fits: Callable[..., bool] = lambda *context: True


class Choices:
    """`forced` maps a feature to the option that it takes wherever that fits, or to "a,b,c"."""

    def __init__(self, seed, forced=()):
        self.seed, self.forced, self.made = seed, dict(forced), {}

    def _hash(self, *names):
        text = repr((self.seed, *names)).encode()
        return int.from_bytes(hashlib.blake2b(text, digest_size=6).digest(), "big")

    def _uniform(self, *names):
        return (self._hash(*names) + 0.5) / 2**48

    def stream(self, feature):
        return np.random.default_rng(self._hash(feature))

    def chance(self, feature, share):
        return self._uniform(feature) < share

    def among(self, feature, weights):
        """A key of `weights`, by a race of exponentials: a new key changes only seeds it wins."""
        wanted = self.forced.get(feature, "").split(",")
        forced = [key for key in weights if str(key) in wanted]
        self.made[feature] = min(
            forced or weights, key=lambda key: -math.log(self._uniform(feature, key)) / weights[key]
        )
        return self.made[feature]

    def pick(self, feature, table, *context):
        """The value of one of the table's options that fit the context."""
        weights = {name: option.weight for name, option in table.items() if option.fits(*context)}
        return table[self.among(feature, weights)].value

    def __str__(self):
        shown = {k: v for k, v in self.made.items() if v not in (None, "none") and k not in COUNTS}
        return " ".join(f"{k}={str(v).replace(' ', '')}" for k, v in shown.items())


def quarters(random, *shape):
    """Multiples of ¼ from ½ to 1½, of either sign."""
    return random.choice([-1, 1], shape) * random.integers(2, 7, shape) / 4


def sparse_rows(random, count, size, terms=3):
    """Rows of one to `terms` non-zero quarters."""
    rows = np.zeros((count, size))
    at = random.integers(size, size=(count, terms))
    at = np.where(np.arange(terms) < random.integers(1, terms + 1, (count, 1)), at, at[:, :1])
    np.put_along_axis(rows, at, quarters(random, count, terms), 1)
    return rows


def with_degenerate_rows(random, rows, known=()):
    """Some rows become repeats, zeros, sums of two others, or sums of rows of `known`."""
    rows = rows.copy()
    for i in random.integers(len(rows), size=random.integers(1, 3 + len(rows) // 8)):
        kind = random.integers(5 if len(known) else 3)
        source = rows if kind < 3 else known
        first, second = source[random.integers(len(source), size=2)]
        rows[i] = (first, 0, first - second / 2, first, first + second / 2)[kind]
    return rows
