"""A regular covariance conditioned on a structure, in that structure's coordinates."""

import functools
import math
import warnings
from collections.abc import Callable

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._dense.conjugate_gradients import solve_symmetric
from .._dense.linalg import condition_number, gram_factor, identity
from .._dense.rounding import HOPELESS_CONDITION, WORST_CONDITION
from .._plumbing.compat import is_transformed
from .._plumbing.lazy import lazy
from .._plumbing.limits import TooLargeError, chunks, fits
from .._sparse.matrix import Sparse
from ..structures import Structure
from ..structures.base import coordinate_scales
from ..structures.labelled import only_ties
from .base import Covariance, DataPrecision, Preconditioner, SparseForm
from .dense import Dense
from .intrinsic import Intrinsic, precision_along, with_precision
from .sparse_precision import SparsePrecision

# Coordinates up to which K is formed as a matrix at once, and up to which it is formed if need be.
SMALL, LARGEST_MATRIX = 1024, 10_000
_QUICK_QR, _LARGEST_QR = 1e9, 1e11  # operations: about 0.1 and 10 seconds
_STIFF_PASSES = 3  # each of which wins back digits that `C⁻¹ w` has lost
_FEW = 8  # times fewer coordinates than entries


class Restricted(Covariance):
    """`K = (Vᵀ C⁻¹ V)⁻¹`. Its inverse is as cheap as C's; K itself needs a factor or iteration."""

    def __init__(self, base: Covariance, structure: Structure) -> None:
        self.base, self.structure, self._is_stiff = base, structure, False
        self.size, self.device = structure.rank, base.device
        self.grad_enabled = torch.is_grad_enabled()
        if (flat := base.sparse_flat()) is not None:
            assert only_ties(structure)
            left = flat.unseen([structure.sparse_equations()[0]])
            self.flat = left and left.mapped(structure.sparse_basis().T.tocsr())

    @lazy
    def _compact(self) -> Covariance | None:
        """The coordinates' own precision, where they are so few that it is the quicker way."""
        return self._sparse if _FEW * self.size <= self.structure.size else None

    def solve(self, x: Tensor) -> Tensor:
        if self._compact is not None:
            return self._compact.solve(x)
        return self.structure.reduce_flat(self.base.solve(self.structure.expand_flat(x)))

    def whiten(self, x: Tensor) -> Tensor:
        return self.base.whiten(self.structure.expand_flat(x))

    def draw_precision(self, count: int, generator: torch.Generator | None) -> Tensor:
        if self._compact is not None:
            return self._compact.draw_precision(count, generator)
        return self.structure.reduce_flat(self.base.draw_precision(count, generator))

    @lazy
    def _sparse(self) -> SparsePrecision | Intrinsic | None:
        ties = self.structure.only_ties and (self.base.flat is not None or not is_transformed())
        form = self.base.sparse_form() if ties else None
        if form is None:
            return None
        assert only_ties(self.structure)
        basis = Sparse.from_scipy(self.structure.sparse_basis(), self.device)
        flat = self.sparse_flat()
        return with_precision(precision_along(basis.T, form.precision, flat), flat)

    def sparse_form(self) -> SparseForm | None:
        return None if self._sparse is None else self._sparse.sparse_form()

    @lazy
    def _factored(self) -> Covariance:
        """K in a form that has a root and a determinant. QR finds it if `Vᵀ C⁻¹ V` is stiff."""
        found: Covariance | None = None
        try:
            found, condition = self._by_precision()
        except torch.linalg.LinAlgError:
            condition = math.inf
        self._is_stiff = condition > WORST_CONDITION
        work = self.size**2 * self.structure.size
        limit = WORST_CONDITION if work <= _QUICK_QR else HOPELESS_CONDITION
        has_qr = self.flat is None and work <= _LARGEST_QR and fits(6 * work // max(self.size, 1))
        if condition > limit and has_qr:
            lower = gram_factor(self.whiten(identity(self.size, self.device)).mT.flip(1))
            found = Dense.from_inverse_root(lower.flip(0, 1))
            condition = condition_number(lower) ** 0.5
        stiff = (
            f"this prior on {self.structure} has {'no' if found is None else 'few'} right digits, "
            "since its precision is nearly singular in float64; use a lower order or a shorter "
            "lengthscale, or fix more entries"
        )
        if found is None:
            raise torch.linalg.LinAlgError(stiff)
        if condition > HOPELESS_CONDITION:
            warnings.warn(stiff, NumericalWarning, stacklevel=2)
        return found

    def _by_precision(self) -> tuple[Covariance, float]:
        """From a Cholesky factor of `Vᵀ C⁻¹ V`, with its condition number."""
        if self._sparse is not None and (self.size > SMALL or self.flat is not None):
            return self._sparse, self._sparse.condition_number()
        if self._sparse is not None:
            precision = self._sparse.matrix.dense()
        elif self.size > LARGEST_MATRIX or not fits(6 * self.size**2):
            raise TooLargeError(
                f"the variances, root and determinant of this base_covariance on {self.structure} "
                "are too large to find exactly; draw samples, condition with solver='iterative', "
                "or use sp.Smooth or sp.Precision with ties and at most a few other constraints"
            )
        else:
            unit, parts = identity(self.size, self.device), chunks(self.size, self.structure.size)
            precision = torch.cat([self.solve(unit[part]) for part in parts])
        lower = torch.linalg.cholesky(precision.flip(0, 1))
        return Dense.from_inverse_root(lower.flip(0, 1)), condition_number(lower)

    def _worth_factorising(self) -> bool:
        if "_factored" in vars(self) or self.base.flat is not None:
            return True
        if isinstance(self._sparse, SparsePrecision):
            return self._sparse.worth_factorising
        return self.size <= SMALL and self.size * self.structure.size <= 64 * SMALL**2

    def _projected(self, x: Tensor) -> Tensor:
        """`Vᵀ C V x`, which is near `K x`."""
        return self.structure.reduce_flat(self.base.multiply(self.structure.expand_flat(x)))

    def multiply(self, x: Tensor) -> Tensor:
        if self._worth_factorising():
            return self._factored.multiply(x)
        return solve_symmetric(self.solve, self._projected, x)

    def nearest(self, w: Tensor) -> Tensor:
        """`K Vᵀ C⁻¹ w`: the coordinates of the member that is nearest to w in C's own norm."""
        structure = self.structure
        x = structure.reduce_flat(w)
        for _ in range(_STIFF_PASSES):  # only what is left goes through the solve
            pull = structure.reduce_flat(self.base.solve(w - structure.expand_flat(x)))
            x = x + self.multiply(pull)
            if not self._is_stiff:
                break
        return x

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.multiply(self.draw_precision(count, generator))

    def root_multiply(self, u: Tensor) -> Tensor:
        return self._factored.root_multiply(u)

    def root_transpose(self, x: Tensor) -> Tensor:
        return self._factored.root_transpose(x)

    def logdet(self) -> Tensor:
        return self._factored.logdet()

    def diagonal(self) -> Tensor:
        return self._factored.diagonal()

    @property
    def rank(self) -> int:
        return self.size - (self.flat.count if self.flat else 0)

    def dense_root(self) -> Tensor:
        return self._factored.dense_root()

    def scales(self) -> Tensor:
        return coordinate_scales(self.structure, self.base.scales())

    def preconditioner(self, data: DataPrecision) -> Preconditioner | None:
        """`Vᵀ M V`, for the preconditioner M of the same problem without the structure."""
        if self._compact is not None:
            return self._compact.preconditioner(data)
        structure, diagonal = self.structure, None
        if only_ties(structure) and data.diagonal is not None:
            counts = structure.counts(self.device)
            diagonal = structure.diagonal_variances(data.diagonal * counts)
        # The data's spectrum is an average over the entries, which the fixed ones must not dilute.
        free = structure.sparse_basis().nnz if only_ties(structure) else structure.size
        probes = structure.expand_flat(data.probes) * (structure.size / max(free, 1)) ** 0.5
        whole = self.base.preconditioner(DataPrecision(probes, diagonal))
        if whole is None:
            return Preconditioner(self._projected)
        masks = only_ties(structure) and structure.set_sizes().max(initial=1) == 1
        multiply = functools.partial(_sandwiched, structure, whole.multiply)
        if not masks or whole.diagonal is None:  # with ties, M's diagonal does not give Vᵀ M V's
            return Preconditioner(multiply)
        return Preconditioner(multiply, structure.reduce_flat(whole.diagonal).abs())


def _sandwiched(structure: Structure, multiply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return structure.reduce_flat(multiply(structure.expand_flat(x)))
