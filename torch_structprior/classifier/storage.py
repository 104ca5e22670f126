"""Saving and loading a classifier: what goes into its file, and how it is built again."""

import copy
import os
from pathlib import Path

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._plumbing.compat import DeviceLike
from .._plumbing.limits import memory_errors
from .._plumbing.scales import unconstrained_state
from ..features.maps import FeatureMap
from ..inference.prior import StructuredPrior
from .descriptions import OWN_FEATURES, describe, describe_features, rebuild, rebuild_features
from .file_format import Header, read_file, writable, write_file
from .fingerprint import checksum, same_probe
from .model import (
    StructuredClassifier,
    fitted_state,
    is_prediction_only,
    probe_features,
    sharpness,
    training_summary,
)
from .statistics import TENSOR_NAMES

_DTYPES = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


def _state(model: StructuredClassifier) -> dict[str, Tensor]:
    """The state without the structure and the covariances, which the header describes, and without
    the prior's hyperpriors and constraints, which are code."""
    own_kernel = ("prior.kernel.",) if isinstance(model.prior.kernel, Kernel) else ()
    state = {
        name: tensor
        for name, tensor in model.state_dict().items()
        if not name.startswith("prior.") or name.count(".") == 1 or name.startswith(own_kernel)
    }
    state.pop("_sharpness", None)  # the header holds it
    scales = unconstrained_state(model.prior)
    return state | {f"prior.{name}": tensor for name, tensor in scales.items() if "." not in name}


def save(
    model: StructuredClassifier, path: str | os.PathLike[str], *, prediction_only: bool = False
) -> None:
    """Write a fitted classifier to one file, with all that `predict` and `partial_fit` need.

    The file is replaced atomically, so a failure leaves the old one whole. It holds no code: of
    your own feature map or kernel only the tensors are stored.

    With `prediction_only`, the file is small and holds no training rows and no Gram matrix. It
    gives the same labels and probabilities, but no variances, posterior or `partial_fit`. A model
    that came from such a file is always saved so.
    """
    if not isinstance(model, StructuredClassifier):
        raise TypeError(
            f"save takes a StructuredClassifier, but got {type(model).__name__}; "
            "for other modules use torch.save(module.state_dict(), path)"
        )
    prior, inputs = model.prior, training_summary(model).inputs
    prediction_only = bool(prediction_only) or is_prediction_only(model)
    writable(path)  # before the calibration, which takes time
    tensors: dict[str, Tensor] = {}
    header = {
        "structure": describe(prior.structure, tensors),
        "base_covariance": describe(prior.base_covariance, tensors),
        "latent_covariance": describe(prior.latent_source, tensors),
        "mean_precision": prior.mean_eps,
        "features": describe_features(model.feature_map),
        "kernel": isinstance(prior.kernel, Kernel),
        "values_covariance": None
        if isinstance(prior.kernel, Kernel)
        else describe(prior.kernel, tensors),
        "probe": probe_features(model, inputs.shape or ()),
        "sharpness": sharpness(model),
        "prediction_only": prediction_only,
        "dtype": str(model.dtype),
        "frozen": [name for name, p in model.named_parameters() if not p.requires_grad],
    }
    state = _state(model)
    if prediction_only:
        state |= {name: state[name].new_empty(0) for name in TENSOR_NAMES}
    write_file(path, header, tensors | state)


def load(
    path: str | os.PathLike[str],
    device: DeviceLike = None,
    feature_map: FeatureMap | None = None,
    kernel: Kernel | None = None,
) -> StructuredClassifier:
    """Read a classifier that `save` wrote, on `device` (by default the CPU).

    If it had a feature map or a prior kernel of your own, pass one built the same way; a copy of it
    gets the saved tensors.
    """
    header, tensors = read_file(Path(path))
    features = header.get("features") or {}
    own = {
        "feature_map": features.get("kind") == OWN_FEATURES,
        "kernel": bool(header.get("kernel")),
    }
    for (name, needed), given in zip(own.items(), (feature_map, kernel), strict=True):
        if needed and given is None:
            raise ValueError(f"{path} was saved with its own {name}; pass it as load(..., {name}=)")
        if given is not None and not needed:
            raise ValueError(f"{path} needs no {name}, so it would be ignored; leave it out")
    try:
        with memory_errors():
            model = _build(header, tensors, feature_map, kernel)
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError, AttributeError) as error:
        blame = "does not match what was passed" if any(own.values()) else "is damaged"
        raise ValueError(f"{path} {blame}: {error}") from error
    model.to("cpu" if device is None else device)
    if not is_prediction_only(model):
        fitted_state(model).sharpness = float(header["sharpness"])
    shape = training_summary(model).inputs.shape or ()
    if own["feature_map"] and not same_probe(header["probe"], probe_features(model, shape)):
        raise ValueError(
            f"feature_map gives other features than the one that {path} was saved with"
        )
    return model


def _build(
    header: Header,
    tensors: dict[str, Tensor],
    feature_map: FeatureMap | None,
    kernel: Kernel | None,
) -> StructuredClassifier:
    structure, base, latent, of_values = (
        rebuild(header[name], tensors, tensors["weights"].shape[1])
        for name in ("structure", "base_covariance", "latent_covariance", "values_covariance")
    )
    if isinstance(feature_map, nn.Module):
        feature_map, kernel = copy.deepcopy((feature_map, kernel))  # together: they may share
    else:
        kernel = copy.deepcopy(kernel)
    if feature_map is None and header["features"]:
        feature_map = rebuild_features(header["features"], tensors)
    slack, kernel = tensors["prior.base_slack"], of_values if kernel is None else kernel
    prior = StructuredPrior(structure, slack=slack, latent_covariance=latent, kernel=kernel)
    # As saved: checking the mean again would round it.
    prior.base_covariance, prior.given_mean = base, tensors.get("prior.given_mean")
    prior.mean_eps = header["mean_precision"]
    model = StructuredClassifier(prior, feature_map)
    state = {name: tensor for name, tensor in tensors.items() if not name.startswith("structure.")}
    if different := state.keys() ^ _state(model).keys():
        raise ValueError(f"the tensors {sorted(different)} are missing from one of them")
    state = _tied_like(model, state)
    if header.get("prediction_only"):
        state["_sharpness"] = torch.tensor(header["sharpness"], dtype=torch.float64, device="cpu")
    model.to(_DTYPES[header["dtype"]]).load_state_dict(state, strict=False, assign=True)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in header["frozen"])
    return model.eval()


def _tied_like(model: nn.Module, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """The state, with one object for all the names under which the model holds one tensor."""
    tied = dict(state)
    first_names: dict[int, str] = {}
    for name, held in model.state_dict(keep_vars=True).items():
        if name not in state:
            continue
        first = first_names.setdefault(id(held), name)
        if first == name:
            if isinstance(held, nn.Parameter):  # or loading would make a new one for each name
                tied[name] = nn.Parameter(state[name], requires_grad=False)
        elif checksum({"": state[name]}) == checksum({"": state[first]}):
            tied[name] = tied[first]
        else:
            raise ValueError(f"{first} and {name} are tied, but were saved with different values")
    return tied
