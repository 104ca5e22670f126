"""The model file: safetensors, with a versioned JSON header and a checksum."""

import copy
import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._support.arrays import DeviceLike
from .._support.limits import require_memory
from .._support.scales import unconstrained_state
from ..features.maps import FeatureMap
from ..inference.prior import StructuredPrior
from .descriptions import OWN_FEATURES, describe, describe_features, rebuild, rebuild_features
from .fingerprint import checksum, same_probe
from .model import StructuredClassifier

FORMAT, VERSION = "torch_structprior", 1
_DTYPES = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


def _state(model: StructuredClassifier) -> dict[str, Any]:
    """The state without the structure, which the header describes, and without the prior's hyperpriors
    and constraints, which are code."""
    state = {
        name: tensor
        for name, tensor in model.state_dict().items()
        if not name.startswith("prior.") or name.count(".") == 1 or name.startswith("prior.kernel.")
    }
    scales = unconstrained_state(model.prior)
    return state | {f"prior.{name}": tensor for name, tensor in scales.items()}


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
    model._require_fitted()
    target, prior = writable(path), model.prior
    tensors: dict[str, Tensor] = {}
    header = json.dumps(
        {
            "structure": describe(prior.structure, tensors),
            "features": describe_features(model.feature_map),
            "kernel": prior.kernel is not None,
            "probe": model._probe(model._inputs.shape or ()),
            "sharpness": model._sharpness(),
            "covariance_precision": prior.covariance_eps,
            "dtype": str(model.dtype),
            "frozen": [name for name, p in model.named_parameters() if not p.requires_grad],
        }
    )
    tensors = _separate(tensors | _state(model))
    metadata = {"format": FORMAT, "version": str(VERSION), "model": header}
    metadata["checksum"] = str(checksum(tensors, header))

    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch()
        mode = (target if target.exists() else draft).stat().st_mode
        safetensors.torch.save_file(tensors, draft, metadata)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.chmod(mode)
        os.replace(draft, target)
    except (OSError, safetensors.SafetensorError) as error:
        raise OSError(f"could not write {path}, which is left as it was: {error}") from error
    finally:
        draft.unlink(missing_ok=True)


def writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` names, if it can be written."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot write the model to {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {target.parent} is read-only")
    return target


def _separate(tensors: dict[str, Any]) -> dict[str, Tensor]:
    """Host tensors that share no memory, as safetensors requires."""
    result, used = {}, set()
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} in the model's state is not a tensor, so it cannot be saved")
        tensor = tensor.detach().cpu().contiguous()
        address = tensor.untyped_storage().data_ptr()
        result[name] = tensor.clone() if address in used else tensor
        used.add(address)
    return result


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
    header, tensors = _read(Path(path))
    own = {"feature_map": (header.get("features") or {}).get("kind") == OWN_FEATURES}
    own["kernel"] = bool(header.get("kernel"))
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
    model._cache["sharpness"] = float(header["sharpness"])
    if own["feature_map"] and not same_probe(
        header["probe"], model._probe(model._inputs.shape or ())
    ):
        raise ValueError(
            f"feature_map gives other features than the one that {path} was saved with"
        )
    return model


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            version = metadata.get("version", "")
            if metadata.get("format") != FORMAT or not version.isdecimal():
                raise ValueError(f"{path} is damaged, or is not a torch_structprior model")
            if int(version) > VERSION:
                raise ValueError(
                    f"{path} has format version {version}, which is newer than this release reads "
                    f"({VERSION}); upgrade torch_structprior"
                )
            require_memory(path.stat().st_size, f"the model {path}", "use a larger machine", 1)
            # Copied out of the mapped file, which someone may overwrite.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a model file: {error}") from None
    if metadata.get("checksum") != str(checksum(tensors, metadata.get("model", ""))):
        raise ValueError(f"{path} is damaged: its checksum does not match its contents")
    return json.loads(metadata["model"]), tensors


def _build(
    header: dict[str, Any], tensors: dict[str, Tensor], feature_map: Any, kernel: Kernel | None
) -> StructuredClassifier:
    structure = rebuild(header["structure"], tensors, tensors["weights"].shape[1])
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
        latent_covariance=None if cholesky is None else "learn",
        kernel=kernel,
    )
    prior.covariance_eps = header["covariance_precision"]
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
