"""Random priors: `N(mean, outputscale · V K Vᵀ + slack · (I - P))`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import gpytorch
import numpy as np
import scipy.spatial.distance
import torch

import torch_structprior as sp
from tests.random_problems.choices import Option, quarters
from tests.random_problems.covariances import draw_form
from tests.random_problems.gaussian import Gaussian, cleaned


@dataclass
class Belief:
    """A root of the entries' covariance, and `arguments(d)` that state it in the units d."""

    root: np.ndarray
    arguments: Callable = lambda d: {}
    takes_units: bool = False
    conditioned: bool = False  # it knows nothing of the structure until it is conditioned on it
    independent: bool = False
    sparse_precision: bool = False


def _basis(structure):
    """K is defined in the library's own basis, which may be arbitrary. A question checks it."""
    V = structure.build().basis(torch.float64).to_dense().numpy()
    if V.shape != structure.split.null.shape:
        raise AssertionError(f"the basis is {V.shape}, not {structure.split.null.shape}")
    # The nearest basis of the oracle's own subspace: float32 equations tilt it a little.
    return structure.split.null @ (structure.split.null.T @ V)


def identity(choices, structure):
    return Belief(structure.split.null, independent=True, sparse_precision=True)


def learned(choices, structure):
    return Belief(structure.split.null, lambda d: {"latent_covariance": "learn"})


def latent(choices, structure):
    V = _basis(structure)
    rank = V.shape[1]
    form = draw_form(choices, "K", "latent", (rank,), np.ones(1))
    return Belief(
        V @ form.root,
        lambda d: {"latent_covariance": form.build(structure.units, d[:rank])},
        takes_units=True,
        independent=form.diagonal and form.regular,
        sparse_precision=form.sparse_precision and form.regular,
    )


def kernel(choices, structure):
    """Matérn 3/2 between the distinct values: each entry has the variance outputscale · k(c, c)."""
    length = float(choices.stream("kernel").choice([0.5, 1.0, 2.0]))
    signs = np.sign(_basis(structure).round(6))
    points = structure.build().coordinates.double().numpy().reshape(signs.shape[1], -1)
    r = math.sqrt(3) * scipy.spatial.distance.cdist(points, points) / length

    def arguments(d):
        module = gpytorch.kernels.MaternKernel(1.5).to(structure.units.dtype)
        module.lengthscale = length
        return {"kernel": module}

    return Belief(signs @ np.linalg.cholesky((1 + r) * np.exp(-r)), arguments)


def base(choices, structure):
    form = draw_form(choices, "C", "base", structure.shape, structure.entry_units)
    return Belief(
        form.root,
        lambda d: {"base_covariance": form.build(structure.units, d)},
        takes_units=form.takes_units,
        conditioned=True,
        independent=form.diagonal and form.regular,
        sparse_precision=form.sparse_precision and form.regular,
    )


def one_unit(structure):
    return not np.ptp(structure.entry_units)


def has_coordinates(structure):
    return one_unit(structure) and structure.split.rank < structure.size


BELIEFS = {
    "none": Option(5, identity, one_unit),
    "learn": Option(0.3, learned, has_coordinates),
    "latent": Option(2.5, latent, has_coordinates),
    "kernel": Option(2, kernel, lambda structure: has_coordinates(structure) and structure.ties),
    "base": Option(8, base),
}
SLACKS = {
    "none": Option(6, 0.0),
    "small": Option(0.7, 2.0**-8, one_unit),
    "finite": Option(2, 0.5, one_unit),
    "inf": Option(2, math.inf, one_unit),
}


class Prior:
    def __init__(self, choices, structure):
        self.structure, self.units = structure, structure.units
        self.belief = choices.pick("covariance", BELIEFS, structure)(choices, structure)
        self.slack = choices.pick("slack", SLACKS, structure)
        self.outputscale = float(choices.stream("outputscale").choice([0.5, 1.0, 1.0, 3.0]))
        self.mean = self._draw_mean(choices)
        # Either the covariance or the outputscale carries the units.
        inside = not one_unit(structure) or choices.chance("units in the covariance", 0.5)
        self.scale_unit = structure.entry_units[0] ** 2
        if inside and self.belief.takes_units:
            self.scale_unit = 1.0

    def _draw_mean(self, choices):
        structure, random = self.structure, choices.stream("mean")
        root, V = self.belief.root, structure.split.null
        anywhere = self.belief.conditioned or self.slack > 0
        kinds = {"none": 3, "member": 2} | ({"anywhere": 4, "number": 0.5} if anywhere else {})
        match choices.among("mean", kinds):
            case "member":
                return cleaned(structure.offset + V @ (V.T @ quarters(random, structure.size)))
            case "anywhere" if self.belief.conditioned:  # from where the structure can be reached
                return cleaned(structure.member + root @ quarters(random, root.shape[1]))
            case "anywhere":
                return quarters(random, structure.size)
            case "number":
                return np.full(structure.size, 0.75)
        return None

    def oracle(self, outputscale=None, slack=None):
        structure, across = self.structure, self.structure.split.right
        outputscale = self.outputscale if outputscale is None else outputscale
        slack = self.slack if slack is None else slack
        default = np.zeros(structure.size) if self.belief.conditioned else structure.offset
        mean = default if self.mean is None else self.mean
        w = Gaussian(mean[None], self.belief.root, across[:, :0], structure.split.condition)
        if self.belief.conditioned and structure.split.rank:
            w = w.given(across.T, structure.member[None] @ across, across.T[:, :0])
        root = math.sqrt(outputscale) * w.root
        if 0 < slack < math.inf:
            root = np.hstack([root, math.sqrt(slack) * across])
        return Gaussian(w.mean, root, across if slack == math.inf else w.flat, w.condition)

    @cached_property
    def varies(self):
        return cleaned(self.oracle().root).any()

    def build(self):
        structure, d = self.structure, self.structure.entry_units
        mean = self.mean
        if mean is not None:
            stated = (mean * d).reshape(structure.shape)
            mean = self.units.array(stated) if np.ptp(stated) else float(stated.flat[0])
        prior = sp.StructuredPrior(
            structure.build(),
            float(self.outputscale * self.scale_unit),
            float(self.slack * d[0] ** 2),
            mean,
            **self.belief.arguments(d if self.scale_unit == 1 else np.ones_like(d)),
        )
        return prior.to(self.units.dtype)
