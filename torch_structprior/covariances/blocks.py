"""Independent beliefs about runs of the values."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._dense.linalg import identity
from .._sparse.equations import SparseEquations
from .._sparse.matrix import Sparse
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .flat import Flat, SparseFlat

T = TypeVar("T")

_SMALL = 512  # values up to which a block with no sparse precision may have a dense one


class Memo(dict[str, Any]):
    """What no hyperparameter changes, kept from one step of learning to the next."""

    def of(self, name: str, build: Callable[[], T]) -> T:
        if name not in self:
            self[name] = build()
        return self[name]


class BlockDiagonal(Covariance):
    """`diag(C_1, …, C_K)`. `units` are those of the values beside the largest, if they differ."""

    def __init__(self, blocks: Sequence[Covariance], memo: Memo, units: Tensor | None) -> None:
        self.units = units
        self.blocks, self.memo = [block for block in blocks if block.size] or blocks[:1], memo
        self.sizes = [block.size for block in self.blocks]
        self.size, self.device = sum(self.sizes), blocks[0].device
        flats = [block.flat for block in self.blocks]
        if any(flat is not None and flat.moves for flat in flats):
            self.flat = _StackedFlat(flats, self.sizes)
        else:
            self.flat = memo.of("flat", lambda: _stacked(flats, self.sizes))

    def _pairs(self, x: Tensor) -> Iterator[tuple[Covariance, Tensor]]:
        return zip(self.blocks, x.split(self.sizes, -1), strict=True)

    def multiply(self, x: Tensor) -> Tensor:
        return torch.cat([block.multiply(z) for block, z in self._pairs(x)], -1)

    def root_multiply(self, u: Tensor) -> Tensor:
        pairs = zip(self.blocks, u.split([b.root_size for b in self.blocks], -1), strict=True)
        return torch.cat([block.root_multiply(white) for block, white in pairs], -1)

    def root_transpose(self, x: Tensor) -> Tensor:
        return torch.cat([block.root_transpose(z) for block, z in self._pairs(x)], -1)

    def solve(self, x: Tensor) -> Tensor:
        return torch.cat([block.solve(z) for block, z in self._pairs(x)], -1)

    def whiten(self, x: Tensor) -> Tensor:
        return torch.cat([block.whiten(z) for block, z in self._pairs(x)], -1)

    def quadratic(self, x: Tensor) -> Tensor:
        return torch.stack([block.quadratic(z) for block, z in self._pairs(x)]).sum(0)

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([block.project(z) for block, z in self._pairs(x)], -1)

    def project_dual(self, r: Tensor) -> Tensor:
        return torch.cat([block.project_dual(z) for block, z in self._pairs(r)], -1)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return torch.cat([block.draw(count, generator) for block in self.blocks], -1)

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        return torch.cat([block.draw_precision(count, generator) for block in self.blocks], -1)

    def logdet(self) -> Tensor:
        return torch.stack([block.logdet() for block in self.blocks]).sum()

    def diagonal(self) -> Tensor:
        return torch.cat([block.diagonal() for block in self.blocks])

    def dense_root(self) -> Tensor:
        roots = [(block.dense_root(), block.size) for block in self.blocks]
        return torch.block_diag(*(r if r.ndim else r * identity(n, self.device) for r, n in roots))

    @property
    def root_size(self) -> int:
        return sum(block.root_size for block in self.blocks)

    @property
    def rank(self) -> int:
        return sum(block.rank for block in self.blocks)

    @property
    def range_eps(self) -> float:
        return max(block.range_eps for block in self.blocks)

    def scales(self) -> Tensor:
        """A block that is flat throughout borrows the largest, in its units. A fixed one has 0."""
        scales = [block.scales() for block in self.blocks]
        stated = torch.cat(scales)
        if not self.size:
            return stated
        units = torch.ones_like(stated) if self.units is None else self.units
        # Only entries of a small unit may have a variance, so each scale is taken over its unit.
        own = [s for block, s in self._pairs(stated / units) if block.rank]
        lent = torch.cat(own or scales).amax() * units
        borrowed = [z * (block.flat is not None) for block, z in self._pairs(lent)]
        found = zip(self.blocks, scales, borrowed, strict=True)
        return torch.cat([s if block.rank else z for block, s, z in found])

    def range_rows(self, rows: Tensor, scales: Tensor) -> Tensor | None:
        pieces = zip(self._pairs(rows), scales.split(self.sizes), strict=True)
        found = [block.range_rows(own, sizes) for (block, own), sizes in pieces]
        known = [own for own in found if own is not None]
        return torch.cat(known, -1) if len(known) == len(found) else None

    def as_diagonal(self) -> Tensor | None:
        return None if any(b.as_diagonal() is None for b in self.blocks) else self.diagonal()

    def sparse_form(self) -> SparseForm | None:
        forms = [_sparse_form(block) for block in self.blocks]
        if not all(forms):
            return None
        precisions, equations, flats = zip(*forms, strict=True)
        if self.flat is not None and self.flat.moves:
            if any(rows and null for rows, null in zip(equations, flats, strict=True)):
                return None  # the factor would be singular until the equations fix those directions
            flat = None
        else:
            flat = self.memo.of("null space", lambda: _stacked(flats, self.sizes))
        joint = self.memo.of("equations", lambda: _stacked_equations(equations, self.sizes))
        return SparseForm(Sparse.block_diagonal(precisions), joint, flat)

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        """Each block's own, which leaves out how the data couple them."""
        if self.singular:
            return None
        pieces = zip(self._pairs(data.probes), data.rough_diagonal().split(self.sizes), strict=True)
        found = [block.preconditioner(DataPrecision(z, own)) for (block, z), own in pieces]
        if not all(found):
            return None
        products = [inverse.multiply for inverse in found if inverse]
        return Preconditioner(functools.partial(_each, products, self.sizes))


def _each(products: list[Callable[[Tensor], Tensor]], sizes: list[int], x: Tensor) -> Tensor:
    return torch.cat([f(z) for f, z in zip(products, x.split(sizes, -1), strict=True)], -1)


def _sparse_form(block: Covariance) -> SparseForm | None:
    form, size = block.sparse_form(), block.size
    if form is not None or size > _SMALL or block.rank < size:
        return form
    white = block.whiten(identity(size, block.device))
    starts, columns = size * np.arange(size + 1), np.tile(np.arange(size), size)
    return SparseForm(Sparse(starts, columns, (white @ white.mT).flatten(), (size, size)))


def _stacked(flats: Sequence[Flat | None], sizes: list[int]) -> SparseFlat | None:
    own = [flat for flat in flats if isinstance(flat, SparseFlat)]
    return SparseFlat.stacked(flats, sizes) if own else None  # type: ignore[arg-type]


def _stacked_equations(
    equations: Sequence[SparseEquations | None], sizes: list[int]
) -> SparseEquations | None:
    own = [part for part in equations if part is not None]
    if not own:
        return None
    rows = [
        scipy.sparse.csr_array((0, size)) if part is None else part.rows.host()
        for part, size in zip(equations, sizes, strict=True)
    ]
    matrix = scipy.sparse.block_diag(rows, "csr")
    return SparseEquations(matrix, own[0].rows.device, max(part.eps for part in own))


class _StackedFlat(Flat):
    """Of blocks of which some move with their hyperparameters."""

    moves = True

    def __init__(self, flats: Sequence[Flat | None], sizes: list[int]) -> None:
        self.flats, self.sizes = flats, sizes
        self.own = [flat for flat in flats if flat is not None]
        self.count = sum(flat.count for flat in self.own)
        self.eps = max(flat.eps for flat in self.own)

    @property
    def log_volume(self) -> Tensor | float:  # type: ignore[override]
        return sum(flat.log_volume for flat in self.own)

    def project(self, x: Tensor) -> Tensor:
        pairs = zip(self.flats, x.split(self.sizes, -1), strict=True)
        return torch.cat([0 * z if flat is None else flat.project(z) for flat, z in pairs], -1)

    def basis(self) -> Tensor:
        bases = [None if flat is None else flat.basis() for flat in self.flats]
        like = next(basis for basis in bases if basis is not None)
        pairs = zip(bases, self.sizes, strict=True)
        return torch.block_diag(*(like.new_zeros(0, n) if b is None else b for b, n in pairs))

    def reach(self) -> Tensor:
        like = self.own[0].reach()
        pairs = zip(self.flats, self.sizes, strict=True)
        return torch.cat([like.new_zeros(n) if flat is None else flat.reach() for flat, n in pairs])
