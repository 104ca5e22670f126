"""Saving and loading a classifier: what goes into its file, and how it is built again."""

import copy
import os
from pathlib import Path

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._support.arrays import DeviceLike
from .._support.scales import unconstrained_state
from ..features.maps import FeatureMap
from ..inference.prior import StructuredPrior
from .descriptions import OWN_FEATURES, describe, describe_features, rebuild, rebuild_features
from .file_format import Header, read_file, writable, write_file
from .fingerprint import Probe, checksum, same_probe
from .model import StructuredClassifier, fitted_state, probe_features

_DTYPES = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


def _state(model: StructuredClassifier) -> dict[str, Tensor]:
    """The state without the structure and the covariances, which the header describes, and without
    the prior's hyperpriors and constraints, which are code."""
    state = {
        name: tensor
        for name, tensor in model.state_dict().items()
        if not name.startswith("prior.") or name.count(".") == 1 or name.startswith("prior.kernel.")
    }
    scales = unconstrained_state(model.prior)
    return state | {f"prior.{name}": tensor for name, tensor in scales.items() if "." not in name}


def save(model: StructuredClassifier, path: str | os.PathLike[str]) -> None:
    """Write a fitted classifier to one file, with all that `predict` and `partial_fit` need.

    The file is replaced atomically, so a failure leaves the old one whole. It holds no code: of
    your own feature map or kernel only the tensors are stored.
    """
    if not isinstance(model, StructuredClassifier):
        raise TypeError(
            f"save takes a StructuredClassifier, but got {type(model).__name__}; "
            "for other modules use torch.save(module.state_dict(), path)"
        )
    fitted, prior = fitted_state(model), model.prior
    writable(path)  # before the calibration, which takes time
    tensors: dict[str, Tensor] = {}
    header = {
        "structure": describe(prior.structure, tensors),
        "base_covariance": describe(prior.base_covariance, tensors),
        "latent_covariance": describe(prior.latent_source, tensors),
        "mean_precision": prior.mean_eps,
        "features": describe_features(model.feature_map),
        "kernel": prior.kernel is not None,
        "probe": _probe(model),
        "sharpness": fitted.sharpness,
        "covariance_precision": prior.covariance_eps,
        "dtype": str(model.dtype),
        "frozen": [name for name, p in model.named_parameters() if not p.requires_grad],
    }
    write_file(path, header, tensors | _state(model))


def _probe(model: StructuredClassifier) -> Probe:
    return probe_features(model, fitted_state(model).statistics.inputs.shape or ())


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
        model = _build(header, tensors, feature_map, kernel)
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError, AttributeError) as error:
        blame = "does not match what was passed" if any(own.values()) else "is damaged"
        raise ValueError(f"{path} {blame}: {error}") from error
    model.to("cpu" if device is None else device)
    fitted_state(model).sharpness = float(header["sharpness"])
    if own["feature_map"] and not same_probe(header["probe"], _probe(model)):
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
    structure, base, latent = (
        rebuild(header[name], tensors, tensors["weights"].shape[1])
        for name in ("structure", "base_covariance", "latent_covariance")
    )
    if isinstance(feature_map, nn.Module):
        feature_map, kernel = copy.deepcopy((feature_map, kernel))  # together: they may share
    else:
        kernel = copy.deepcopy(kernel)
    if feature_map is None and header["features"]:
        feature_map = rebuild_features(header["features"], tensors["feature_map.frequencies"])
    cholesky = tensors.get("prior.raw_cholesky")
    if cholesky is not None and len(cholesky) != structure.rank:
        raise ValueError(f"its latent covariance does not have the rank of {structure}")
    prior = StructuredPrior(
        structure,
        slack=tensors["prior.base_slack"],
        latent_covariance=latent if cholesky is None else "learn",
        kernel=kernel,
    )
    prior.base_covariance = base
    prior.covariance_eps, prior.mean_eps = header["covariance_precision"], header["mean_precision"]
    for name in ("given_mean", "given_covariance"):  # as saved: checking again would round them
        setattr(prior, name, tensors.get(f"prior.{name}"))
    model = StructuredClassifier(prior, feature_map)
    state = {name: tensor for name, tensor in tensors.items() if not name.startswith("structure.")}
    if different := state.keys() ^ _state(model).keys():
        raise ValueError(f"the tensors {sorted(different)} are missing from one of them")
    state = _tied_like(model, state)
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
