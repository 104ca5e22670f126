"""Rank-one tensors `u₁ ⊗ … ⊗ u_D`, held as their D factors `(..., N, J_d)`."""

import collections
import functools
import operator
from collections.abc import Callable, Sequence

from torch import Tensor

Factors = Sequence[Tensor]
Dot = Callable[[Tensor, Tensor], Tensor]


def all_pairs(u: Tensor, v: Tensor) -> Tensor:
    return u @ v.mT


def matched_pairs(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1)


def outer_product(factors: Factors) -> Tensor:
    """The flattened tensors `(..., N, n)`."""
    return functools.reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).flatten(-2), factors)


def mapped(change: Callable[[Tensor], Tensor], factors: Factors) -> list[Tensor]:
    """`change` of each factor. A repeated factor stays one object, which marks a power."""
    results = {key: change(factor) for key, factor in {id(f): f for f in factors}.items()}
    return [results[id(factor)] for factor in factors]


def is_power(factors: Factors) -> bool:
    return all(factor is factors[0] for factor in factors)


def inner_product(left: Factors, right: Factors, dot: Dot) -> Tensor:
    """`⟨⊗ left, ⊗ right⟩`, with one product for each distinct pair of factors."""
    pairs = {(id(u), id(v)): (u, v) for u, v in zip(left, right, strict=True)}
    powers = collections.Counter((id(u), id(v)) for u, v in zip(left, right, strict=True))
    return functools.reduce(operator.mul, (dot(*pairs[key]) ** n for key, n in powers.items()))
