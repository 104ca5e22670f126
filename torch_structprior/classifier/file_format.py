"""The model file: safetensors, with a versioned JSON header and a checksum."""

import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from .._dense.rounding import EPS
from .._plumbing.limits import require_memory
from .fingerprint import checksum

FORMAT, VERSION = "torch_structprior", 3
Header = dict[str, Any]  # JSON


def write_file(path: str | os.PathLike[str], header: Header, state: Mapping[str, object]) -> None:
    """Replace the file atomically, so that a failure leaves the old one whole."""
    target = writable(path)
    text, tensors = json.dumps(header), _separate(state)
    metadata = {"format": FORMAT, "version": str(VERSION), "model": text}
    metadata["checksum"] = str(checksum(tensors, text))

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
    if os.path.basename(path) in ("", os.curdir):  # `resolve` drops the slash
        raise IsADirectoryError(
            f"cannot write the model to {path}: that names a folder; give a file name, as in "
            f"{os.path.join(path, 'model.safetensors')}"
        )
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot write the model to {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot write {path}: the folder {target.parent} does not exist; make it first"
        )
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {target.parent} is read-only")
    return target


def _separate(tensors: Mapping[str, object]) -> dict[str, Tensor]:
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


def read_file(path: Path) -> tuple[Header, dict[str, Tensor]]:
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
    return _migrated(json.loads(metadata["model"]), tensors, int(version))


def _migrated(
    header: Header, tensors: dict[str, Tensor], version: int
) -> tuple[Header, dict[str, Tensor]]:
    """The header and the tensors as the current version has them.

    Version 3 also changed the coordinates of some sums, which `SufficientStatistics.in_space_of`
    converts, since state dicts hold them too.
    """
    if version < 2:  # which added covariances that are not dense, layers, and prediction-only files
        header |= {"base_covariance": None, "latent_covariance": None, "mean_precision": EPS}
    if version < 3:  # which added kernels that are covariances, and describes every form of K
        header["values_covariance"], held = None, {"tensor": "structure.latent"}
        if "prior.raw_cholesky" in tensors:
            tensors[held["tensor"]] = tensors.pop("prior.raw_cholesky")
            header["latent_covariance"] = {"covariance": "learned", "arguments": {"raw": held}}
            header["frozen"] = [
                n.replace("raw_cholesky", "latent_source.raw") for n in header["frozen"]
            ]
        elif "prior.given_covariance" in tensors:
            matrix = tensors[held["tensor"]] = tensors.pop("prior.given_covariance")
            arguments = {"form": "dense", "size": len(matrix), "values": held}
            arguments |= {"name": "latent_covariance", "eps": header["covariance_precision"]}
            header["latent_covariance"] = {"covariance": "stored", "arguments": arguments}
    return header, tensors
