"""The paper's recursive null space (Algorithm 3.1), for any right side."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._dense.linalg import identity, solve_upper
from .._dense.rounding import agreement_bound, amplified, count_above, disagrees, rank_bound
from .._dense.svd import svd
from .._plumbing.limits import require_memory
from .checks import conflict


class NullSpace(NamedTuple):
    """An orthonormal basis, held in whichever form is smaller.

    It is the columns after the first k of `frame @ (I - Y T Yᵀ)`, where the product of k
    Householder reflections is in compact form. No frame is the identity.
    """

    frame: Tensor | None  # (m, p)
    reflectors: Tensor  # Y, (p, k)
    triangle: Tensor  # T, (k, k)

    @classmethod
    def whole(cls, size: int, like: Tensor, frame: Tensor | None = None) -> "NullSpace":
        return cls(frame, like.new_zeros(size, 0), like.new_zeros(0, 0))

    @property
    def rank(self) -> int:
        return self.reflectors.shape[0] - self.reflectors.shape[1]

    def reduce(self, x: Tensor) -> Tensor:
        x = x if self.frame is None else x @ self.frame
        count = len(self.triangle)
        return x[..., count:] - x @ self.reflectors @ self.triangle @ self.reflectors[count:].mT

    def expand(self, z: Tensor) -> Tensor:
        count = len(self.triangle)
        change = z @ self.reflectors[count:] @ self.triangle.mT @ self.reflectors.mT
        x = torch.nn.functional.pad(z, (count, 0)) - change
        return x if self.frame is None else x @ self.frame.mT

    def complement(self) -> Tensor:
        """Orthonormal rows `(m - rank, m)` that span what the basis leaves out."""
        if self.frame is not None:
            basis = self.folded().frame
            return torch.linalg.qr(basis, mode="complete").Q[:, self.rank :].mT
        count = len(self.triangle)
        rows = -self.reflectors[:count] @ self.triangle.mT @ self.reflectors.mT
        rows.diagonal().add_(1)
        return rows

    def folded(self) -> "NullSpace":
        """The same basis as a plain frame."""
        frame = self.expand(identity(self.rank, self.reflectors.device)).mT.contiguous()
        return NullSpace.whole(self.rank, frame, frame)

    def without(self, directions: Tensor) -> "NullSpace":
        """What is orthogonal to `directions` `(r, rank)`, given in this basis."""
        size, count = self.reflectors.shape
        added = len(directions)
        require_memory(
            4 * size * (count + added),
            f"a numerical null space of {count + added} constraints on {size} values",
            "state ties, fixed entries and sums with the named structures, which need none",
        )
        packed, scales = torch.geqrf(directions.mT)
        new = packed.tril(-1)
        new.diagonal().fill_(1)
        # T⁻¹ = diag(1/τ) + the strict upper part of YᵀY, written so that τ = 0 is allowed.
        inner = identity(added, new.device) + scales[:, None] * (new.mT @ new).triu(1)
        corner = solve_upper(inner, scales.diag_embed())
        coupling = -self.triangle @ (self.reflectors[count:].mT @ new) @ corner
        triangle = torch.block_diag(self.triangle, corner)
        triangle[:count, count:] = coupling
        reflectors = torch.cat([self.reflectors, torch.nn.functional.pad(new, (0, 0, count, 0))], 1)
        space = NullSpace(self.frame, reflectors, triangle)
        return space.folded() if 2 * (count + added) > size else space


class Elimination:
    """Takes equations a block at a time, and keeps their null space and least-norm solution."""

    def __init__(self, size: int, device: torch.device, amplification: float = 1.0) -> None:
        """`amplification` is the factor by which earlier work has magnified the rows' error."""
        self.solution = torch.zeros(size, dtype=torch.float64, device=device)
        self.space = NullSpace.whole(size, self.solution)
        self._inherited, self._weakest = amplification, 1.0

    @property
    def amplification(self) -> float:
        """The error of the basis and the solution over that of the data.

        An equation that adds only σ to the earlier ones divides its error by σ.
        """
        return self._inherited / self._weakest

    def add(
        self, rows: Tensor, right: Tensor, lengths: Tensor, eps: tuple[float, float], scale: float
    ) -> None:
        """Impose `rows @ x == right`.

        `lengths` are the sizes of the rows before any reduction, `scale` the size of what was
        subtracted from `right`, and `eps` the precision of the rows and of `right`; so that
        rounding error is never mistaken for a constraint, or for a conflict.
        """
        if not len(rows):
            return
        lengths = torch.where(lengths > 0, lengths, 1.0)
        rows, right = rows / lengths[:, None], right / lengths
        # The data and the arithmetic each leave an error, and earlier blocks have magnified both.
        arithmetic = amplified(rank_bound(max(rows.shape)), 4 * self.amplification)
        noise = max(arithmetic, rank_bound(0, amplified(eps[0], 4 * self.amplification)))
        noise *= max(1.0, len(rows) ** 0.5 / 4)
        # The tall form is the one that LAPACK is quick at.
        directions, values, mixing = svd(self.space.reduce(rows).mT)
        count = count_above(values, noise)
        directions, values, mixing = directions[:, :count].mT, values[:count], mixing[:count]
        solution, misfit = self.solution, right - rows @ self.solution
        for _ in range(2):  # a second pass clears small equations of the large ones' rounding
            solution = solution + self.space.expand(mixing @ misfit / values @ directions)
            misfit = right - rows @ solution
            if (misfit.abs() <= agreement_bound(eps[1]) * right.abs()).all():
                break
        gaps = misfit.abs()
        size = scale + float(solution.norm() + right.norm())
        bound = max(4 * noise, agreement_bound(eps[1], self.amplification))
        if disagrees(float(gaps.max()), size, bound):
            raise conflict("the closest fit misses an equation", float((gaps * lengths).max()))
        self.solution = solution
        if count:
            self.space = self.space.without(directions)
            self._weakest = min(self._weakest, float(values[-1]))
