"""Positive trainable scales that honour GPyTorch's constraints."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import ClassVar

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.module import RandomModuleMixin
from torch import Tensor, nn

from .arrays import anywhere
from .compat import is_transformed

_SATURATED = 36.0  # the raw value for a scale on its bound: exp(-36) is float64's rounding error


class OutOfBoundsError(ValueError, RuntimeError):
    """GPyTorch raises a `RuntimeError` here, and BoTorch draws again on reading its wording."""


class ScaledModule(gpytorch.Module):
    """A module whose scales are each held as a float64 buffer, the base, and a parameter.

        scale = base · exp(raw)                        which reads back exactly, however small
        scale = constraint.transform(raw), base = 0    once a constraint is registered on raw

    The parameter is `raw_<name>`, of any shape, or None for a fixed scale. `_bases` maps each
    name to the path of its base, which is one number.
    """

    _bases: ClassVar[dict[str, str]] = {}
    _constraints: dict[str, Interval]

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.register_load_state_dict_post_hook(_match_constraints)

    def _base(self, name: str) -> Tensor:
        return self.get_buffer(self._bases[name])

    def _raw(self, name: str) -> Tensor | None:
        return getattr(self, f"raw_{name}")

    def _constraint(self, name: str) -> Interval | None:
        return self.constraint_for_parameter_name(f"raw_{name}")

    def _bounds(self, name: str) -> tuple[float, float]:
        """What every entry of the scale may be."""
        constraint = self._constraint(name)
        if constraint is None:
            return 0.0, math.inf
        return float(constraint.lower_bound.max()), float(constraint.upper_bound.min())

    def _scale(self, name: str) -> Tensor:
        """The scale in float64."""
        base, raw, constraint = self._base(name), self._raw(name), self._constraint(name)
        if raw is None:
            return base.clone()
        if constraint is None:
            value = base * raw.double().exp()
        else:
            value = constraint.transform(raw.double()).expand(raw.shape).clone()
        link = getattr(self, f"_{name}_link", None)
        return value if link is None else value + link.to(value.device)

    def _set_scale(self, name: str, value: Tensor) -> None:
        """Assign a positive float64 value. Gradients reach it, unless parameters gave it."""
        constraint, fixed = self._constraint(name), value.detach().to(self._base(name).device)
        if constraint is not None and anywhere(_outside(constraint, fixed)):
            raise OutOfBoundsError(
                f"{name} would be {fixed.tolist()}, out of bounds of its current constraints, "
                f"{constraint}; assign a value within them, or register a wider constraint"
            )
        self._store(name, fixed)
        # A graph through parameters would be stale after the optimiser's next step.
        sampled = isinstance(self, RandomModuleMixin) or is_transformed(value)
        if sampled or (value.requires_grad and not _depends_on_parameters(value)):
            setattr(self, f"_{name}_link", value - value.detach())  # zero, with the value's graph

    def _store(self, name: str, value: Tensor) -> None:
        raw, constraint = self._raw(name), self._constraint(name)
        assert raw is not None
        if constraint is None:
            base = value.mean()
            new = (value / base).log()
        else:
            base = value.new_zeros(())
            inside = value.clamp(constraint.lower_bound, constraint.upper_bound)
            new = constraint.inverse_transform(inside).nan_to_num(
                nan=_SATURATED, posinf=_SATURATED, neginf=-_SATURATED
            )
        if self._strict_init:  # otherwise Pyro's samples add a batch dimension
            new = new.view_as(raw) if new.numel() == raw.numel() else new.expand_as(raw)
        raw.data = new.to(raw).contiguous()
        owner, _, buffer = self._bases[name].rpartition(".")
        setattr(self.get_submodule(owner), buffer, base)
        setattr(self, f"_{name}_link", None)

    def register_constraint(
        self, param_name: str, constraint: Interval, replace: bool = True
    ) -> None:
        """Bound a scale, named as `raw_<scale>`. It keeps its value if that is inside the bounds,
        unless the constraint has an initial value."""
        name = param_name.removeprefix("raw_")
        if name not in self._bases:
            raise ValueError(
                f"param_name is {param_name!r}, but only {[f'raw_{n}' for n in self._bases]} "
                "take a constraint"
            )
        if self._raw(name) is None:
            raise ValueError(
                f"{name} is fixed at {self._base(name).item():g}, so it takes no constraint; "
                f"start from a positive, finite {name}"
            )
        value = self._scale(name).detach()
        super().register_constraint(param_name, _positive(constraint).to(value.device), replace)
        bounds = self._constraint(name)
        assert bounds is not None
        if constraint.initial_value is not None:
            value = constraint.transform(constraint.initial_value.to(value))
        elif bounds.enforced:  # on or beyond a bound there is no gradient: start as GPyTorch does
            inside = (value > bounds.lower_bound) & (value < bounds.upper_bound)
            value = torch.where(inside, value, bounds.transform(torch.zeros_like(value)))
        self._store(name, value)

    @contextlib.contextmanager
    def _unconstrained(self, names: Sequence[str]) -> Iterator[None]:
        """Hold these scales as `base · exp(raw)`, for a caller that keeps to the bounds itself."""
        values = {name: self._scale(name).detach() for name in names}
        constraints = self._constraints
        lifted = {f"raw_{name}_constraint" for name in names}
        self._constraints = {key: c for key, c in constraints.items() if key not in lifted}
        try:
            for name, value in values.items():
                self._store(name, value)
            yield
            values = {name: self._scale(name).detach() for name in names}
        finally:
            self._constraints = constraints
            for name, value in values.items():
                self._store(name, value)

    def _unconstrained_state(self) -> dict[str, Tensor]:
        """The entries of the state dict to replace, for a module with no constraints to load it."""
        state = {}
        for name, path in self._bases.items():
            raw = self._raw(name)
            if raw is not None and self._constraint(name) is not None:
                value = self._scale(name).detach()
                state[path], state[f"raw_{name}"] = (
                    value.mean(),
                    (value / value.mean()).log().to(raw),
                )
        return state

    def __getstate__(self) -> dict[str, object]:
        links = {f"_{name}_link" for name in self._bases}
        return {key: value for key, value in super().__getstate__().items() if key not in links}


def _outside(constraint: Interval, value: Tensor) -> Tensor:
    rounded = value.to(constraint.lower_bound.dtype)  # as the bounds were
    return (rounded < constraint.lower_bound) | (rounded > constraint.upper_bound)


def _positive(constraint: Interval) -> Interval:
    """The constraint without its negative part, which `LessThan` has."""
    if not anywhere(constraint.lower_bound < 0):
        return constraint
    if anywhere(constraint.upper_bound <= 0):
        raise ValueError(f"constraint is {constraint}, but a scale needs a positive upper bound")
    if constraint.upper_bound.isinf().all():
        return Positive()
    return Interval(constraint.lower_bound.clamp_min(0), constraint.upper_bound)


def _depends_on_parameters(value: Tensor) -> bool:
    if value.grad_fn is None:
        return isinstance(value, nn.Parameter)
    waiting, seen = [value.grad_fn], {value.grad_fn}
    while waiting:
        node = waiting.pop()
        if isinstance(getattr(node, "variable", None), nn.Parameter):
            return True
        parents = {parent for parent, _ in node.next_functions if parent is not None} - seen
        waiting.extend(parents)
        seen |= parents
    return False


def _match_constraints(module: ScaledModule, _incompatible_keys: object) -> None:
    """After `load_state_dict`, convert the scales that were saved as `base · exp(raw)`."""
    for name in module._bases:
        setattr(module, f"_{name}_link", None)
        base, raw, constraint = module._base(name), module._raw(name), module._constraint(name)
        if raw is None:
            continue
        if constraint is None:
            if anywhere(base == 0):
                raise ValueError(
                    f"{name} was saved under a constraint, or fixed at 0; before loading, register "
                    f"the same constraint on raw_{name}, or build the module with {name}=0"
                )
        elif anywhere(base != 0):
            constraint.lower_bound = constraint.lower_bound.clamp_min(0)
            value = base * raw.detach().double().exp()
            if anywhere(_outside(constraint, value)):
                warnings.warn(
                    f"the saved {name} is {value.tolist()}, outside {constraint}, and moves to "
                    "the nearest bound; to keep it, load into a module without the constraint",
                    stacklevel=4,
                )
            module._store(name, value)
