"""The beliefs that also serve as noise, with a scale that learning trains."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._checks.arrays import Shape, as_scale
from .._plumbing.compat import DeviceLike
from .sources import CovarianceSource

AS_A_PART = (
    "make it a part, as in prior + sp.StructuredPrior(sp.unstructured(shape), base_covariance=...)"
)


class Process(CovarianceSource):
    given_noise_scale: Tensor | None  # so that the state of one that is no noise has no such entry

    def __init__(self, device: DeviceLike = None) -> None:
        super().__init__(device=device)
        self.register_buffer("given_noise_scale", None)

    @property
    def noise_scale(self) -> Tensor:
        """What takes the place of the outputscale where this is the noise: 1 until it is learned or
        assigned to."""
        given = self.given_noise_scale
        return self._like.new_ones(()) if given is None else given.to(self.dtype, copy=True)

    @noise_scale.setter
    def noise_scale(self, value: float | Tensor) -> None:
        self.given_noise_scale = as_scale(value, "noise_scale").to(self.device)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        room = torch.ones((), dtype=torch.float64, device=self.device)
        self.given_noise_scale = room if prefix + "given_noise_scale" in state else None
        super()._load_from_state_dict(state, prefix, *args)

    @abstractmethod
    def _noise_shape(self, count: int, cells: Tensor | Shape | None) -> Shape:
        """That of `count` measurements: all `cells` of that shape, or those of that mask."""
