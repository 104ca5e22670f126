"""Structures, covariances and feature maps as JSON and named tensors, and back. Never code."""

import importlib
import math
import pkgutil
from typing import Any

import torch
from torch import Tensor, nn

from .. import structures
from ..covariances.autoregression import Autoregression
from ..covariances.precision import Precision
from ..covariances.random_walk import RandomWalk
from ..covariances.smooth import Smooth
from ..covariances.sources import CovarianceSource, LearnedCholesky, Stored
from ..features import (
    LayeredFourierFeatures,
    PatchFourierFeatures,
    RandomFourierFeatures,
    fourier,
    layered,
)
from ..features.maps import FeatureMap
from ..structures import Structure

Json = Any  # whatever `json` reads and writes


def _savable_structures() -> dict[str, type[Structure]]:
    """Each class in `structures/` that sets its own `kind`. A file can name no other code."""
    found: dict[str, type[Structure]] = {}
    for file in pkgutil.iter_modules(structures.__path__):
        module = importlib.import_module(f"{structures.__name__}.{file.name}")
        classes = (value for value in vars(module).values() if isinstance(value, type))
        for cls in classes:
            has_kind = issubclass(cls, Structure) and "kind" in vars(cls)
            if has_kind and found.setdefault(vars(cls)["kind"], cls) is not cls:
                raise TypeError(f"two structures have the kind {vars(cls)['kind']!r}")
    return found


# Saved files hold these keys and the classes' argument names, so neither may change.
STRUCTURES = _savable_structures()
FEATURES: dict[str, type[nn.Module]] = {
    "rff": RandomFourierFeatures,
    "patch": PatchFourierFeatures,
    "layered": LayeredFourierFeatures,
}
COVARIANCES: dict[str, type[CovarianceSource]] = {
    "smooth": Smooth,
    "precision": Precision,
    "random_walk": RandomWalk,
    "autoregression": Autoregression,
    "stored": Stored,
    "learned": LearnedCholesky,
}
OWN_FEATURES = "own"  # the kind of any other feature map, which the user passes to `load`


def describe(value: object, tensors: dict[str, Tensor]) -> Json:
    """`value` as JSON. Its tensors are added to `tensors`, and named in their place."""
    if isinstance(value, Structure):
        if STRUCTURES.get(getattr(value, "kind", "")) is not type(value):
            raise TypeError(
                f"{type(value).__name__} is not one of the structures that can be saved, "
                "because a model file holds no code; use torch.save(model.state_dict(), path)"
            )
        arguments = {name: describe(item, tensors) for name, item in value.arguments().items()}
        return {"structure": value.kind, "arguments": arguments}
    if isinstance(value, CovarianceSource):
        arguments = {name: describe(item, tensors) for name, item in value.arguments().items()}
        for kind, known in COVARIANCES.items():
            if type(value) is known:
                return {"covariance": kind, "arguments": arguments}
        raise TypeError(f"{type(value).__name__} is code, which a model file cannot hold")
    if isinstance(value, Tensor) and value.is_sparse:
        return {"sparse": describe([value.indices(), value.values(), list(value.shape)], tensors)}
    if isinstance(value, Tensor):
        name = f"structure.{len(tensors)}"
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, (list, tuple)):
        return [describe(item, tensors) for item in value]
    return value


def rebuild(value: Json, tensors: dict[str, Tensor], entries: int) -> Any:
    """The inverse of `describe`. No structure may claim more than the file's `entries`."""
    if isinstance(value, list):
        return [rebuild(item, tensors, entries) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    if "sparse" in value:
        indices, values, shape = rebuild(value["sparse"], tensors, entries)
        if max(shape) > entries:
            raise ValueError(f"it claims a matrix of shape {shape}, but holds {entries} weights")
        return torch.sparse_coo_tensor(indices, values, shape, check_invariants=True)
    arguments = {name: rebuild(item, tensors, entries) for name, item in value["arguments"].items()}
    if math.prod(arguments.get("shape", ())) > entries:
        raise ValueError(f"it claims the shape {arguments['shape']}, but holds {entries} weights")
    if "covariance" in value:
        return COVARIANCES[value["covariance"]](**arguments)
    return STRUCTURES[value["structure"]](**arguments)


def describe_features(feature_map: FeatureMap | None) -> Json:
    for kind, known in FEATURES.items():
        if type(feature_map) is known:  # a subclass is code
            return {"kind": kind, "arguments": _feature_arguments(feature_map)}
    return None if feature_map is None else {"kind": OWN_FEATURES}


def _feature_arguments(feature_map: object) -> dict[str, object]:
    if isinstance(feature_map, (RandomFourierFeatures, PatchFourierFeatures)):
        return fourier.constructor_arguments(feature_map)
    return {name: getattr(feature_map, name) for name in layered.ARGUMENTS}


def rebuild_features(description: Json, tensors: dict[str, Tensor]) -> nn.Module:
    """The inverse of `describe_features`. It may claim no more frequencies than the file holds."""
    kind, arguments = description["kind"], description["arguments"]
    for owner, claimed in _claimed_frequencies(kind, arguments).items():
        held = tuple(tensors[f"{owner}.frequencies"].shape)
        if claimed != held:
            raise ValueError(f"it claims {claimed} frequencies, but holds {held}")
    return FEATURES[kind](**arguments)


def _claimed_frequencies(kind: str, arguments: Json) -> dict[str, tuple[int, int]]:
    """The shape of each matrix of frequencies, by the name of the module that holds it."""
    if kind == "rff":
        return {"feature_map": (arguments["in_features"], math.prod(arguments["shape"]))}
    channels, features = math.prod(arguments["image_shape"][:-2]), arguments["features"]
    if kind == "patch":
        return {"feature_map": (channels * math.prod(arguments["patch_size"]), features)}
    layers = zip([channels, *features[:-1]], arguments["patch_size"], features, strict=True)
    return {
        f"feature_map.layers.{number}": (inputs * patch**2, outputs)
        for number, (inputs, patch, outputs) in enumerate(layers)
    }
