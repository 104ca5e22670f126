"""How numbers at unit scale are stated to the library: their units, dtype and kind of array."""

import numpy as np
import scipy.sparse
import torch

# The units that are stated separately. Any but "none" has an overall unit too.
SEPARATE = {
    "none": 2,
    "overall": 3,
    "measurements": 2,
    "equations": 1,
    "entries": 1.5,
    "measurements+equations": 1,
    "measurements+equations+entries": 1,
}
DECADES = 6


class Units:
    def __init__(self, choices):
        self.choices = choices
        self.dtype = getattr(torch, choices.among("dtype", {"float64": 7, "float32": 3}))
        self.tensors = choices.among("arrays", {"torch": 1, "numpy": 1}) == "torch"
        self.separate = choices.among("units", SEPARATE)
        # Powers of two keep quarters exact; other units round them.
        self.binary = choices.chance("binary units", 0.3)
        self.overall, self.spread = 1.0, 0
        if self.separate != "none":
            self.overall = float(self._draw("overall", DECADES, ()))
            choices.made["unit"] = f"{self.overall:.0e}" + "(binary)" * self.binary
        if self.separate not in ("none", "overall"):
            self.spread = choices.among("decades", {1: 1, 3: 1, DECADES: 1})

    def _draw(self, name, decades, size):
        units = 10 ** self.choices.stream(f"units of {name}").uniform(-decades, decades, size)
        return 2 ** np.log2(units).round() if self.binary else units

    def of(self, kind, count, name=""):
        """A unit for each of `count` entries, equations or measurements, from 10⁻⁶ to 10⁶."""
        if kind not in self.separate:
            return np.full(count, self.overall)
        centre = self._draw(f"all {kind}", DECADES - self.spread, ())
        return centre * self._draw(kind + name, self.spread, count)

    def tensor(self, values):
        return torch.tensor(np.array(values), dtype=self.dtype)

    def array(self, values):
        return self.tensor(values) if self.tensors else self.tensor(values).numpy()

    def sparse(self, values):
        values = self.array(values)
        return values.to_sparse() if self.tensors else scipy.sparse.csr_array(values)
