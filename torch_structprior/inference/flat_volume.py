"""What keeps learning away from the poles of an autoregression's evidence.

A flat direction u that only the recursion ties to the data makes the evidence grow as `1 / |D u|`.
Coefficients that bring `D u` to 0 would then win, whatever the data: a unit root beside a flat
level, or a last coefficient of 0 where the first value is missing. So learning multiplies the
evidence by the volume of `D U`, which is Jeffreys' prior for those directions (Francke, Koopman and
de Vos, 2010). With exact data and no gap, the coefficients are then those of least squares.
"""

import functools
from collections.abc import Callable
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from .._checks.arrays import Shape
from .._dense.linalg import log_diagonal
from .._dense.rounding import EPS
from .._dense.svd import svd
from .._plumbing.limits import require_memory
from .._plumbing.random import fixed_probes
from .._sparse.cholesky import factorise
from ..covariances.autoregression import Autoregression
from ..measurements.tensor_design import TensorDesign
from ..solvers.problem import Gaussian
from .parameters import source_of, source_values
from .prior import Prior
from .shares import parts_of

_INSIDE = 0.99  # the length, of 1, from which a projected direction is near enough to make a pole
_DISTINCT = EPS**0.5  # a smaller singular value belongs to a direction that is there already

Term = Callable[[], Tensor]


@torch.no_grad()
def volume_terms(
    prior: Prior, start: Gaussian, design: TensorDesign, noise: object, noise_shape: Shape
) -> list[Term]:
    """The logs of those factors, as functions of the present coefficients."""
    parts = [part.prior for part in parts_of(start)]
    pairs = [(m, part) for m, part in zip(prior.parts, parts, strict=True) if _moves(source_of(m))]
    if not pairs and (start.proper or not _moves(noise)):
        return []
    flat, terms = _flat_tensors(parts, design), list[Term]()
    for module, part in pairs:
        read = design.transposed_times(fixed_probes(1, len(design), design.device))
        source, space = source_of(module), part.space
        assert isinstance(source, Autoregression)
        inside = _independent(space.reduce_flat(_independent(flat, _DISTINCT)), _INSIDE)
        values, shape = source_values(module, space, torch.cat([space.reduce_flat(read), inside]))
        terms.append(functools.partial(_of_unseen, source, shape, (values[0] == 0).view(shape)))
        terms.append(functools.partial(_of_directions, source, shape, values[1:]))
    if _moves(noise) and len(flat):
        terms.append(functools.partial(_of_directions, noise, noise_shape, _seen(flat, design)))
    return terms


def _seen(flat: Tensor, design: TensorDesign) -> Tensor:
    """Orthonormal rows that span `Φ flat`, whatever the units of the columns of Φ."""
    # Random factors keep the terms from cancelling, which gives each direction's own size.
    sizes = design.times(flat * fixed_probes(1, design.size, flat.device)).norm(dim=1, keepdim=True)
    return _independent(design.times(flat) / sizes.where(sizes > 0, 1.0), _DISTINCT)


def _moves(source: object) -> TypeGuard[Autoregression]:
    return isinstance(source, Autoregression) and source.coefficients.requires_grad


def _flat_tensors(parts: list[Gaussian], design: TensorDesign) -> Tensor:
    """Rows `(k, n)` of length 1 that span the flat directions that do not move."""
    flats = [(p, flat) for p in parts if (flat := p.covariance.flat) is not None and not flat.moves]
    count = sum(flat.count for _, flat in flats)
    require_memory(4 * count * design.size, f"{count} flat directions", "use proper parts")
    none = torch.zeros(0, design.size, dtype=torch.float64, device=design.device)
    return torch.cat([none, *(p.space.expand_flat(f.basis()) for p, f in flats)])


def _independent(rows: Tensor, least: float) -> Tensor:
    _, values, basis = svd(rows)
    return basis[values > least]


def _of_directions(source: Autoregression, shape: Shape, directions: Tensor) -> Tensor:
    if not len(directions):
        return directions.new_zeros(())
    steps = source.covariance(shape, directions.device).whiten(directions)
    return log_diagonal(torch.linalg.cholesky(steps @ steps.mT))


def _of_unseen(source: Autoregression, shape: Shape, unseen: Tensor) -> Tensor:
    """For the first values that no row reads. Only as many again meet them in an equation."""
    order, dim = max(source.lags), source.dim
    start = unseen.narrow(dim, 0, min(2 * order, shape[dim])).clone()
    start.narrow(dim, order, start.shape[dim] - order).fill_(False)
    index = np.flatnonzero(start.cpu().numpy())
    if not len(index):
        return torch.zeros((), dtype=torch.float64, device=unseen.device)
    form = source.covariance(tuple(start.shape), unseen.device).sparse_form()
    assert form is not None
    return factorise(form.precision.principal(index)).logdet() / 2
