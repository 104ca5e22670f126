"""Calling any feature map, and checking what it gives."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._checks.arrays import plain_shape
from .._plumbing.compat import require_float64
from ..structures import Structure

FeatureMap = Callable[[Tensor], Tensor]


def checked_map(feature_map: FeatureMap | None, structure: Structure) -> FeatureMap | None:
    if feature_map is not None and not callable(feature_map):
        raise TypeError(f"feature_map must be a module or a callable, but is {type(feature_map)}")
    shape = getattr(feature_map, "shape", structure.shape)
    if isinstance(shape, tuple) and not _matches(shape, structure):
        raise ValueError(f"feature_map gives shape {shape}, but the structure is {structure}")
    return feature_map


def _matches(shape: tuple[int, ...], structure: Structure) -> bool:
    found = [size for size in shape if size != 1]
    return found in ([size for size in structure.shape if size != 1], [structure.size])


def flat_features(
    feature_map: FeatureMap | None, x: Tensor, structure: Structure, leading: int
) -> Tensor:
    """φ(x) as `(..., n)` in the dtype of x, whose first `leading` dimensions are kept."""
    require_float64(x.device, "x")
    features = x
    if feature_map is not None:
        own = list(feature_map.parameters()) if isinstance(feature_map, nn.Module) else []
        features = feature_map(x.to(own[0].dtype) if own else x)
        if not isinstance(features, Tensor):
            features = torch.as_tensor(features, device=x.device)
        if features.is_complex():
            raise TypeError("feature_map gives complex values, but only real ones are supported")
    shape = plain_shape(features)
    if shape[:leading] != plain_shape(x)[:leading] or not _matches(shape[leading:], structure):
        if features.numel() == structure.size:
            raise ValueError(f"x has shape {tuple(x.shape)}, which is one sample; pass x[None]")
        source = "x has" if feature_map is None else "feature_map gives"
        raise ValueError(
            f"{source} shape {shape}, but {structure} needs {structure.size} "
            f"features for each input, flat or as {structure.shape}"
        )
    return features.reshape(*x.shape[:leading], structure.size).to(x.device, x.dtype)
