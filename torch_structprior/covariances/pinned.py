"""A belief without some of its flat directions."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

from .._dense.linalg import identity, log_diagonal
from .._sparse.equations import SparseEquations
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .blocks import Memo
from .flat import SparseFlat


class Pins:
    """One value for each of the orthonormal flat `directions` N `(s, m)`, which together fix them.

    With E the pins' columns of the identity, `Π = I - Nᵀ (N E)⁻ᵀ Eᵀ` moves any x along N until the
    pins are 0. No scale changes any of this.
    """

    def __init__(self, belief: Covariance, directions: Tensor) -> None:
        flat = belief.sparse_flat()
        assert flat is not None
        self.size, self.count, self.memo = belief.size, len(directions), Memo()
        block = directions.cpu().numpy()[:, flat.pins]
        pins = flat.pins[scipy.linalg.qr(block, mode="r", pivoting=True)[1][: self.count]]
        self.others = np.delete(np.arange(self.size), pins)
        self.pins, self.kept = flat.rows.index(pins), flat.rows.index(self.others)
        self.moves = torch.linalg.solve(directions[:, self.pins], directions)  # (N E)⁻¹ N
        # Under equations only `P E` counts, for their projector P.
        unit = identity(self.count, belief.device)
        reads = directions.new_zeros(self.count, self.size).index_copy(1, self.pins, unit)
        self.normals, upper = torch.linalg.qr(belief.project(reads).detach().mT)
        # The density is kept, with unit measure on the flat directions that are orthogonal to N.
        tilt = (
            torch.linalg.slogdet(directions[:, self.pins])[1] - upper.diagonal().abs().log().sum()
        )
        self.logdet = -2 * tilt - flat.log_volume
        self.flat = self.left_of(flat)
        if self.flat is not None:
            # What they leave of N, as a difference of vectors: one of squares would cancel.
            beyond = directions - self.embedded(self.flat.project(directions[:, self.kept]))
            self.flat.log_volume = -2 * float(log_diagonal(torch.linalg.qr(beyond.mT, mode="r").R))

    def left_of(self, flat: SparseFlat) -> SparseFlat | None:
        """The directions that are 0 at the pins, in the other values."""
        unit = scipy.sparse.eye_array(self.size, format="csr")
        left = None if flat.count == self.count else flat.unseen([unit[self.pins.cpu().numpy()]])
        return left and left.mapped(unit[self.others])

    def embedded(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.size).index_copy(-1, self.kept, x)

    def moved(self, x: Tensor) -> Tensor:
        """`Π x`, without the pins."""
        return (x - x[..., self.pins] @ self.moves)[..., self.kept]

    def transposed(self, x: Tensor) -> Tensor:
        whole = self.embedded(x)
        return whole.index_copy(-1, self.pins, -whole @ self.moves.mT)


class Pinned(Covariance):
    """`Π x` for x of the `base` belief, whose precision is the base's without the pins."""

    def __init__(self, base: Covariance, pins: Pins) -> None:
        self.base, self.pins, self.flat = base, pins, pins.flat
        self.size, self.device = base.size - pins.count, base.device

    def multiply(self, x: Tensor) -> Tensor:
        return self.pins.moved(self.base.multiply(self.pins.transposed(x)))

    def root_multiply(self, u: Tensor) -> Tensor:
        return self.pins.moved(self.base.root_multiply(u))

    def root_transpose(self, x: Tensor) -> Tensor:
        return self.base.root_transpose(self.pins.transposed(x))

    def solve(self, x: Tensor) -> Tensor:
        return _within(self.pins, self.base.solve, x)

    def whiten(self, x: Tensor) -> Tensor:
        return self.base.whiten(self.pins.embedded(x))

    def quadratic(self, x: Tensor) -> Tensor:
        return self.base.quadratic(self.pins.embedded(x))

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.base.draw_precision(count, generator)[..., self.pins.kept]

    def logdet(self) -> Tensor:
        return self.base.logdet() + self.pins.logdet

    def diagonal(self) -> Tensor:
        pins, moves = self.pins, self.pins.moves
        reads = moves.new_zeros(moves.shape).scatter(1, pins.pins[:, None], 1.0)
        columns = self.base.multiply(reads)
        change = (moves * (columns[:, pins.pins] @ moves - 2 * columns)).sum(0)
        return (self.base.diagonal() + change)[pins.kept].clamp_min(0)

    def scales(self) -> Tensor:
        return self.base.scales()[self.pins.kept]

    def dense_root(self) -> Tensor:
        return self.pins.moved(self.base.dense_root().mT).mT

    @property
    def root_size(self) -> int:
        return self.base.root_size

    @property
    def rank(self) -> int:
        return self.base.rank

    @property
    def range_eps(self) -> float:
        return self.base.range_eps

    def project(self, x: Tensor) -> Tensor:
        if not self.singular:
            return x
        inside, normals = self.base.project(self.pins.embedded(x)), self.pins.normals
        return (inside - inside @ normals @ normals.mT)[..., self.pins.kept]

    def range_rows(self, rows: Tensor, scales: Tensor) -> Tensor | None:
        if not self.singular:
            return rows * scales
        if not self.rank and self.flat is None:  # the pins have taken all that was free
            return 0 * rows
        whole = self.pins.embedded(scales).index_fill(0, self.pins.pins, scales.amax())
        return self.base.range_rows(self.pins.transposed(rows), whole)

    def sparse_form(self) -> SparseForm | None:
        if (form := self.base.sparse_form()) is None:
            return None
        pins, (precision, equations, flat) = self.pins, form

        def narrowed() -> SparseEquations | None:
            rows = equations and equations.rows.host()[:, pins.others]
            return equations and SparseEquations(rows, self.device, equations.eps)

        return SparseForm(
            precision.principal(pins.others),
            pins.memo.of("equations", narrowed),
            pins.memo.of("null space", lambda: flat and pins.left_of(flat)),
        )

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        pins = self.pins
        diagonal = pins.embedded(data.rough_diagonal())
        diagonal = diagonal.index_fill(0, pins.pins, float(diagonal.amax()))
        whole = self.base.preconditioner(DataPrecision(pins.embedded(data.probes), diagonal))
        return whole and Preconditioner(functools.partial(_within, pins, whole.multiply))


def _within(pins: Pins, multiply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return multiply(pins.embedded(x))[..., pins.kept]
