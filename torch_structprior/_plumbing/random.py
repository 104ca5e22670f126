"""Standard normal draws that leave the global random state alone when asked to."""

import torch
from torch import Tensor

from .compat import as_constants

# Not one that users pick: a probe must not repeat the rows of their random design.
_SEED = 0x5EED_2406

# Enough random vectors to find a size within a factor of a few, or to tell it from zero.
ROUGH_DRAWS = 4


def standard_normal(
    count: int, size: int, device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Float64 draws `(count, size)` on `device`, from a generator on any device."""
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(f"generator must be a torch.Generator, but is {type(generator)}")
    source = device if generator is None else generator.device
    draws = torch.randn(count, size, generator=generator, dtype=torch.float64, device=source)
    return draws.to(device)


def seeded() -> torch.Generator:
    """For estimates, which must repeat from run to run and from device to device."""
    return torch.Generator().manual_seed(_SEED)


def fixed_probes(count: int, size: int, device: torch.device) -> Tensor:
    """The same standard normal vectors `(count, size)` at every call."""
    with as_constants():  # vmap refuses random numbers
        return standard_normal(count, size, device, seeded())
