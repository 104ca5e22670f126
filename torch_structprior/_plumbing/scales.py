"""Positive trainable scales that honour GPyTorch's constraints."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.module import RandomModuleMixin
from torch import Tensor, nn

from .compat import anywhere, as_constants, is_batched, is_transformed, unwrapped

# The raw value for a scale on its upper bound: exp(-36) is float64's rounding error.
_SATURATED = 36.0


class OutOfBoundsError(ValueError, RuntimeError):
    """GPyTorch raises a `RuntimeError` here, and BoTorch draws again on reading its wording."""


@dataclass(frozen=True)
class Scale:
    """One scale of a module, held there as a float64 buffer, the base, and a parameter, raw.

        scale = base · exp(raw)                        which reads back exactly, however small
        scale = constraint.transform(raw), base = 0    once a constraint is registered on raw

    The parameter is `raw_<name>`, of any shape, or None for a fixed scale. The base is one number.
    """

    module: gpytorch.Module
    name: str
    base_path: str

    @property
    def base(self) -> Tensor:
        return self.module.get_buffer(self.base_path)

    @property
    def raw(self) -> Tensor | None:
        return getattr(self.module, f"raw_{self.name}")

    @property
    def constraint(self) -> Interval | None:
        return self.module.constraint_for_parameter_name(f"raw_{self.name}")

    @property
    def bounds(self) -> tuple[float, float]:
        """What every entry of the scale may be."""
        if self.constraint is None:
            return 0.0, math.inf
        return float(self.constraint.lower_bound.max()), float(self.constraint.upper_bound.min())

    @property
    def link_name(self) -> str:
        """The module's attribute for a zero that carries the graph of an assigned value."""
        return f"_{self.name}_link"

    def value(self) -> Tensor:
        """The scale in float64."""
        base, raw, constraint = self.base, self.raw, self.constraint
        if raw is None:
            return base.clone()
        if constraint is None:
            value = base * raw.double().exp()
        else:
            value = constraint.transform(raw.double()).expand(raw.shape).clone()
        link = getattr(self.module, self.link_name, None)
        return value if link is None else value + link.to(value.device)

    def assign(self, value: Tensor) -> None:
        """Set a positive float64 value. Gradients reach it, unless parameters gave it."""
        constraint, fixed = self.constraint, value.detach().to(self.base.device)
        if constraint is not None and anywhere(_outside(constraint, fixed)):
            raise OutOfBoundsError(
                f"{self.name} would be {fixed.tolist()}, out of bounds of its current constraints, "
                f"{constraint}; assign a value within them, or register a wider constraint"
            )
        if is_batched(value):
            raise NotImplementedError(
                f"{self.name} holds one value, so vmap cannot assign a batch to it; pass "
                f"raw_{self.name} through torch.func.functional_call"
            )
        self.store(fixed)
        # A graph through parameters would be stale after the optimiser's next step.
        sampled = isinstance(self.module, RandomModuleMixin) or is_transformed(value)
        if sampled or (value.requires_grad and not _depends_on_parameters(value)):
            setattr(self.module, self.link_name, value - value.detach())

    def store(self, value: Tensor) -> None:
        """Set a value with no graph, moved within the bounds."""
        raw, constraint = self.raw, self.constraint
        assert raw is not None
        if constraint is None:
            base = value.mean()
            new = (value / base).log()
        else:
            base = value.new_zeros(())
            inside = value.clamp(constraint.lower_bound, constraint.upper_bound)
            new = constraint.inverse_transform(inside)
            # The lower bound itself has no raw value, but the next number has.
            above = constraint.inverse_transform(inside.nextafter(2 * inside))
            new = new.where(new != -math.inf, above).nan_to_num(_SATURATED, _SATURATED, -_SATURATED)
        if self.module._strict_init:  # otherwise Pyro's samples add a batch dimension
            new = new.view_as(raw) if new.numel() == raw.numel() else new.expand_as(raw)
        new, base = unwrapped(new.to(raw).contiguous()), unwrapped(base)
        with as_constants():  # the module outlives any transform
            unwrapped(raw).data = new
        owner, _, buffer = self.base_path.rpartition(".")
        setattr(self.module.get_submodule(owner), buffer, base)
        setattr(self.module, self.link_name, None)

    @contextlib.contextmanager
    def unconstrained(self) -> Iterator[None]:
        """Hold the scale as `base · exp(raw)`, for a caller that keeps to the bounds itself."""
        value, constraints = self.value().detach(), self.module._constraints
        lifted = f"raw_{self.name}_constraint"
        self.module._constraints = {key: c for key, c in constraints.items() if key != lifted}
        try:
            self.store(value)
            yield
            value = self.value().detach()
        finally:
            self.module._constraints = constraints
            self.store(value)

    def match_constraint(self) -> None:
        """After `load_state_dict`, convert a scale that was saved as `base · exp(raw)`."""
        setattr(self.module, self.link_name, None)
        name, base, raw, constraint = self.name, self.base, self.raw, self.constraint
        if raw is None:
            return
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
                    stacklevel=5,
                )
            self.store(value)


class ScaledModule(gpytorch.Module):
    """A module with `Scale`s. `_bases` maps the name of each to the path of its base."""

    _bases: ClassVar[dict[str, str]] = {}

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.register_load_state_dict_post_hook(_match_constraints)

    def _scale(self, name: str) -> Scale:
        return Scale(self, name, self._bases[name])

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
        scale = self._scale(name)
        if scale.raw is None:
            raise ValueError(
                f"{name} is fixed at {scale.base.item():g}, so it takes no constraint; "
                f"start from a positive, finite {name}"
            )
        value = scale.value().detach()
        super().register_constraint(param_name, _positive(constraint).to(value.device), replace)
        bounds = scale.constraint
        assert bounds is not None
        if constraint.initial_value is not None:
            value = constraint.transform(constraint.initial_value.to(value))
        elif bounds.enforced:  # on or beyond a bound there is no gradient: start as GPyTorch does
            inside = (value > bounds.lower_bound) & (value < bounds.upper_bound)
            value = torch.where(inside, value, bounds.transform(torch.zeros_like(value)))
        scale.store(value)

    def __getstate__(self) -> dict[str, object]:
        links = {scale.link_name for scale in own_scales(self)}
        return {key: value for key, value in super().__getstate__().items() if key not in links}


def own_scales(module: ScaledModule) -> list[Scale]:
    return [Scale(module, name, path) for name, path in module._bases.items()]


def scales_in(model: nn.Module) -> list[Scale]:
    """The scales of the model and of everything that it holds."""
    return [
        s for part in model.modules() if isinstance(part, ScaledModule) for s in own_scales(part)
    ]


def unconstrained_state(model: nn.Module) -> dict[str, Tensor]:
    """The entries of the state dict to replace, for a model with no constraints to load it."""
    state, paths = {}, {part: f"{path}." * bool(path) for path, part in model.named_modules()}
    for scale in scales_in(model):
        if scale.raw is not None and scale.constraint is not None:
            value, prefix = scale.value().detach(), paths[scale.module]
            state[prefix + scale.base_path] = value.mean()
            state[f"{prefix}raw_{scale.name}"] = (value / value.mean()).log().to(scale.raw)
    return state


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
    for scale in own_scales(module):
        scale.match_constraint()
