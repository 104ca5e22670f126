"""Structures and feature maps as JSON and named tensors, and back. No code is stored."""

import math
from typing import Any

import torch
from torch import Tensor

from ..features import PatchFourierFeatures, RandomFourierFeatures
from ..structures import Structure, shifts, symmetries, ties
from ..structures.banded import Banded
from ..structures.constrained import Constrained
from ..structures.kronecker import Kron, LabelledKron
from ..structures.sums import KnownSums

# Saved files hold these names and the classes' argument names, so neither may change.
STRUCTURES: dict[str, Any] = {
    structure.kind: structure
    for structure in (
        ties.Unstructured,
        ties.Tied,
        shifts.Hankel,
        shifts.Toeplitz,
        shifts.Circulant,
        symmetries.Symmetric,
        symmetries.SkewSymmetric,
        symmetries.CyclicSymmetric,
        symmetries.Centrosymmetric,
        Banded,
        KnownSums,
        Constrained,
        Kron,
        LabelledKron,
    )
}
FEATURES: dict[str, Any] = {"rff": RandomFourierFeatures, "patch": PatchFourierFeatures}


def describe(value: Any, tensors: dict[str, Tensor]) -> Any:
    """`value` as JSON. Its tensors are added to `tensors`, and named in their place."""
    if isinstance(value, Structure):
        if STRUCTURES.get(getattr(value, "kind", "")) is not type(value):
            raise TypeError(
                f"{type(value).__name__} is not one of the structures that can be saved"
            )
        arguments = {name: describe(item, tensors) for name, item in value.arguments().items()}
        return {"structure": value.kind, "arguments": arguments}
    if isinstance(value, Tensor):
        name = f"structure.{len(tensors)}"
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, (list, tuple)):
        return [describe(item, tensors) for item in value]
    return value


def rebuild(value: Any, tensors: dict[str, Tensor], entries: int) -> Any:
    """The inverse of `describe`. No structure may claim more than the file's `entries`."""
    if isinstance(value, list):
        return [rebuild(item, tensors, entries) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    arguments = {name: rebuild(item, tensors, entries) for name, item in value["arguments"].items()}
    if math.prod(arguments.get("shape", ())) > entries:
        raise ValueError(f"it claims the shape {arguments['shape']}, but holds {entries} weights")
    return STRUCTURES[value["structure"]](**arguments)


def describe_features(feature_map: Any) -> Any:
    for kind, known in FEATURES.items():
        if type(feature_map) is known:
            return {"kind": kind, "arguments": feature_map._arguments()}
    return None if feature_map is None else {"kind": "own"}


def rebuild_features(recipe: Any, frequencies: Tensor) -> torch.nn.Module:
    arguments = recipe["arguments"]
    if recipe["kind"] == "rff":
        claimed = arguments["in_features"], math.prod(arguments["shape"])
    else:
        patch = math.prod(arguments["image_shape"][:-2]) * math.prod(arguments["patch_size"])
        claimed = patch, arguments["features"]
    if claimed != frequencies.shape:
        raise ValueError(f"it claims {claimed} frequencies, but holds {tuple(frequencies.shape)}")
    return FEATURES[recipe["kind"]](**arguments)
