"""Maximising the evidence with L-BFGS, from the data's own scale."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import gpytorch
import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from .._support.products import no_autocast
from .._support.scales import ScaledModule
from ..measurements.grouping import group_entries
from ..measurements.observations import Observations
from ..solvers.problem import Gaussian
from .evidence import evidence_function

Bounds = tuple[float, float]

NOISE_FLOOR = 1e-10  # times the data's mean square: on exact data the evidence has no maximum
_RANGE = 40.0  # how far the log of a scale may move from the data's own
_SHARES = (0.5, 0.05, 1e-3)  # of the data's power, tried as noise and as slack to start from


def _powers(prior: Gaussian, data: Observations) -> tuple[int, float, float]:
    """The count and mean square of the residuals, and the prior's mean square at unit scales."""
    one = torch.ones_like(prior.outputscale)
    unit = replace(prior, outputscale=one, slack=None if prior.slack is None else one)
    count, square, reach = float(data.leftover.rows), float(data.leftover.square), 0.0
    for design, residual, noise, _ in data.blocks:
        count, square = count + len(design), square + float(noise.whiten(residual).square().sum())
        if unit.has_closed_kernel(design):
            reach += float(unit.kernel_diagonal(design).sum())
        else:
            draws = unit.draw(4, torch.Generator().manual_seed(0))
            reach += float(noise.whiten(design._forward(unit.space, draws).mT).square().sum()) / 4
    if data.normal is not None:
        draws = unit.draw(16, torch.Generator().manual_seed(0))
        reach += float((draws @ data.normal.gram * draws).sum()) / 16
    return round(count), square / max(count * data.outputs, 1), reach / max(count, 1)


@contextlib.contextmanager
def restored_on_failure(*modules: nn.Module) -> Iterator[None]:
    tensors = [p for module in modules for p in module.parameters()]
    values = [p.detach().clone() for p in tensors]
    buffers = [
        (m, dict(m.named_buffers(recurse=False))) for module in modules for m in module.modules()
    ]
    try:
        yield
    except BaseException:
        for parameter, value in zip(tensors, values, strict=True):
            parameter.data = value
        for module, saved in buffers:
            for name, buffer in saved.items():
                setattr(module, name, buffer)
        raise


def maximize(
    prior: Any,
    data: Observations,
    device: torch.device,
    learn_noise: bool,
    parameters: Sequence[nn.Parameter],
    unit_noise: Observations | None = None,
    reobserve: Callable[[], Observations] | None = None,
    steps: int = 200,
    centred: bool = False,
) -> Tensor:
    """Train `parameters` of the `StructuredPrior` in place, and return the factor on the noise.

    `unit_noise` is `data` with noise 1, if some of them are exact. `reobserve` recomputes the data
    at each step, for parameters that they depend on. `centred` says that their mean was taken out.
    """
    with torch.inference_mode(False), no_autocast(device):
        with torch.no_grad():
            current = prior._gaussian(device)
            current.require_proper("evidence")
            count, power, reach = _powers(current, group_entries(current.space, unit_noise or data))
            fixed = None if reobserve else evidence_function(current, data)
        if not count:
            return torch.ones((), dtype=torch.float64, device=device)
        # Data that equal the prior mean have no scale of their own.
        power = (power or NOISE_FLOOR**2) if learn_noise or unit_noise else max(power, 1.0)
        log_noise = torch.zeros((), dtype=torch.float64, device=device, requires_grad=learn_noise)

        def loss() -> Tensor:
            now = prior._gaussian(device)
            evidence = fixed or evidence_function(now, reobserve(), once=True)  # type: ignore[misc]
            total = evidence(now, power * log_noise.exp() if learn_noise else log_noise.exp())
            if centred:  # Bessel's correction, without which few data give outputscale 0
                total = total + now.outputscale.log() / 2
            for _, module, hyperprior, closure, _ in prior.named_priors():
                total = total + hyperprior.log_prob(closure(module)).sum()
            return -total / (count * data.outputs)

        learned = [p for p in parameters if p.requires_grad]
        scales = [
            n
            for n in ("outputscale", "slack")
            if any(getattr(prior, f"raw_{n}") is p for p in learned)
        ]
        bounds = {name: prior._bounds(name) for name in scales}
        limits = _unenforced_limits(prior) | {id(log_noise): (math.log(NOISE_FLOOR), _RANGE)}
        # A constraint's transform is flat near its bounds, so L-BFGS-B keeps to them instead.
        with _in_float64(prior.parameters()), prior._unconstrained(scales):
            _start(prior, bounds, log_noise, power / (reach or 1.0), loss)
            for name in scales:
                limits[id(prior._raw(name))] = _log_limits(bounds[name], float(prior._base(name)))
            _descend(loss, [*learned, *([log_noise] if learn_noise else [])], limits, steps)
        return (power * log_noise.exp() if learn_noise else log_noise.exp()).detach()


def _log_limits(bounds: Bounds, base: float) -> Bounds:
    """The range of raw for which `base · exp(raw)` is within the bounds."""
    lower, upper = bounds
    least = math.log(lower / base) if lower else -math.inf
    return max(least, -_RANGE), min(math.log(upper / base), _RANGE)


def _unenforced_limits(module: gpytorch.Module) -> dict[int, Bounds]:
    """The constraints with `transform=None`, which GPyTorch leaves to the optimiser."""
    return {
        id(parameter): (float(constraint.lower_bound.max()), float(constraint.upper_bound.min()))
        for _, parameter, constraint in module.named_parameters_and_constraints()
        if constraint is not None and not constraint.enforced
    }


def _attempt(loss: Callable[[], Tensor]) -> Tensor | Exception:
    """The loss, or why there is none here: a singular matrix, or a hyperprior's support."""
    try:
        value = loss()
    except (torch.linalg.LinAlgError, ValueError) as error:
        return error
    return value if value.isfinite() else ValueError("the evidence is not finite")


@torch.no_grad()
def _start(
    prior: ScaledModule,
    scales: dict[str, Bounds],
    log_noise: Tensor,
    natural: float,
    loss: Callable[[], Tensor],
) -> None:
    """Move to the best of a few starting points at the data's own scale."""
    starts = [{"outputscale": natural, "slack": natural * share} for share in _SHARES]
    if any(True for _ in prior.named_priors()):  # the data's scale may be outside their support
        starts.append({name: float(prior._scale(name)) for name in scales})

    def move(start: dict[str, float], share: float) -> None:
        for name, (lower, upper) in scales.items():
            setattr(prior, name, min(max(start[name], lower), upper))
        log_noise.fill_(math.log(share) if log_noise.requires_grad else 0.0)

    candidates = list(zip(starts, (*_SHARES, _SHARES[0]), strict=False))
    results = []
    for candidate in candidates:
        move(*candidate)
        results.append(_attempt(loss))
    losses = [math.inf if isinstance(result, Exception) else float(result) for result in results]
    if min(losses) == math.inf and isinstance(results[0], Exception):
        raise results[0]
    move(*candidates[int(np.argmin(losses))])


@contextlib.contextmanager
def _in_float64(parameters: Iterator[nn.Parameter]) -> Iterator[None]:
    dtypes = [(parameter, parameter.dtype) for parameter in parameters]
    for parameter, _ in dtypes:
        parameter.data = parameter.data.double()
    try:
        yield
    finally:
        for parameter, dtype in dtypes:
            parameter.data = parameter.data.to(dtype)


def _descend(
    loss: Callable[[], Tensor], tensors: list[Tensor], limits: dict[int, Bounds], steps: int
) -> None:
    if not tensors:
        return
    sizes = [tensor.numel() for tensor in tensors]

    def assign(x: np.ndarray) -> None:
        for tensor, values in zip(tensors, torch.tensor(x, device="cpu").split(sizes), strict=True):
            tensor.data = values.view(tensor.shape).to(tensor)

    with torch.no_grad():
        first = float(loss())  # subtracted, so that the data's units do not move the stopping rule

    @torch.enable_grad()
    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        assign(x)
        value = _attempt(loss)
        if isinstance(value, Exception):
            return 1.0, np.zeros_like(x)  # worse than the start, so the line search steps back
        gradients = torch.autograd.grad(value, tensors, allow_unused=True, materialize_grads=True)
        return value.item() - first, np.nan_to_num(_flat(gradients))

    bounds = np.repeat([limits.get(id(t), (-math.inf, math.inf)) for t in tensors], sizes, axis=0)
    result = scipy.optimize.minimize(
        objective,
        _flat(tensors),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*bounds.T),
        options={"maxiter": steps, "ftol": 1e-13, "gtol": 1e-8},
    )
    assign(result.x)


def _flat(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().flatten().double().cpu() for tensor in tensors]).numpy()
