"""Gaussian priors over structured tensors, for PyTorch and GPyTorch."""

import importlib.util as _util
import sys as _sys
import typing as _typing
from importlib import import_module as _import_module

__version__ = "0.2.0"

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # Torch takes seconds to import, and `structprior --help` must not wait for it. So the first
    # use of a public name imports them all.
    _PUBLIC_MODULES = ("datasets", "diagnostics", "operators", "plotting")

    def _import_all() -> None:
        api = _import_module("._api", __name__)
        if hasattr(api, "__all__"):  # or it is on its way, and one of its imports has asked
            globals().update({name: getattr(api, name) for name in ("__all__", *api.__all__)})

    def __getattr__(name: str) -> object:
        if name in ("__all__", *_PUBLIC_MODULES):
            _import_all()
        elif name.isidentifier() and not name.startswith("__"):
            if _util.find_spec(f".{name}", __name__):
                return _import_module(f".{name}", __name__)
            _import_all()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _import_all()
        return sorted(globals())

    if "torch" in _sys.modules:  # then a first use might be inside `torch.compile` or the like
        _import_all()
