"""The interface of a likelihood for counts, and the checked counts of one call."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._checks.arrays import Array, as_tensor
from .._plumbing.compat import anywhere


class Derivatives(NamedTuple):
    """Of each count's log-likelihood ℓ in `η = Φ w`."""

    slope: Tensor  # ℓ′
    weight: Tensor  # -ℓ″
    third: Tensor  # ℓ‴


class Likelihood(ABC):
    """Independent counts y, each with a size and a log-likelihood that is concave in η.

    A count of size 0 says nothing. All tensors are float64, and of one shape.
    """

    _size_name: ClassVar[str]

    def __init__(self, sizes: Array) -> None:
        self.given = sizes  # for its labels
        self.sizes = as_tensor(sizes, self._size_name).to(torch.float64, copy=True)

    def __repr__(self) -> str:
        sizes = f"{self.sizes:g}" if not self.sizes.ndim else f"<{tuple(self.sizes.shape)}>"
        return f"{type(self).__name__}({self._size_name}={sizes})"

    @abstractmethod
    def _impossible(self, y: Tensor, sizes: Tensor) -> tuple[Tensor, str]:
        """Which non-negative counts cannot have happened, and why."""

    @abstractmethod
    def _log_likelihood(self, eta: Tensor, y: Tensor, sizes: Tensor) -> Tensor:
        """ℓ."""

    @abstractmethod
    def _derivatives(self, eta: Tensor, y: Tensor, sizes: Tensor) -> Derivatives:
        """The first three of ℓ."""

    @abstractmethod
    def _estimate(self, y: Tensor, sizes: Tensor) -> Tensor:
        """A finite η from each count alone."""

    def _is_full(self, y: Tensor, sizes: Tensor) -> Tensor:
        """Where ℓ rises with η for ever, as it falls for ever where y is 0."""
        return torch.zeros_like(y, dtype=torch.bool)


class Counts(NamedTuple):
    """`(N,)` counts with their sizes."""

    likelihood: Likelihood
    y: Tensor
    sizes: Tensor

    def log_likelihood(self, eta: Tensor) -> Tensor:
        return self.likelihood._log_likelihood(eta, self.y, self.sizes).sum()

    def derivatives(self, eta: Tensor) -> Derivatives:
        return self.likelihood._derivatives(eta, self.y, self.sizes)

    def estimate(self) -> Tensor:
        return self.likelihood._estimate(self.y, self.sizes)

    def level(self) -> Tensor:
        """The one η that suits them all."""
        return self.likelihood._estimate(self.y.sum(), self.sizes.sum()).detach()

    def take(self, index: Tensor) -> "Counts":
        return Counts(self.likelihood, self.y[index], self.sizes[index])


def checked_counts(likelihood: Likelihood, y: Tensor, name: str, seen: Tensor | None) -> Counts:
    """For y in the user's shape, by which errors name an entry. Only the `seen` ones count."""
    size_name, y = likelihood._size_name, y.to(torch.float64, copy=True)
    try:
        sizes = likelihood.sizes.to(y.device).expand(y.shape)
    except RuntimeError:
        raise ValueError(
            f"{size_name} has shape {tuple(likelihood.sizes.shape)}, but {name} has "
            f"{tuple(y.shape)}; give a number, or one for each count"
        ) from None
    for bad, reason in (
        (~y.isfinite() | (y < 0), "a count must be finite and not negative"),
        (~sizes.isfinite() | (sizes < 0), f"{size_name} must be finite and not negative"),
        likelihood._impossible(y, sizes),
    ):
        if anywhere(bad := bad if seen is None else bad & seen):
            where = tuple(bad.nonzero()[0].tolist())
            raise ValueError(
                f"{name} is {y[where]:.10g} at index {where}, where {size_name} is "
                f"{sizes[where]:.10g}, but {reason}"
            )
    return Counts(likelihood, *(a.flatten() if seen is None else a[seen] for a in (y, sizes)))
