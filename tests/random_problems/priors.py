"""Random priors: `N(mean, outputscale · V K Vᵀ + slack · (I - P))`."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import gpytorch
import numpy as np
import scipy.spatial.distance
import torch

import torch_structprior as sp
from tests.random_problems.choices import Option, quarters
from tests.random_problems.covariances import draw_form, first_if_repeated
from tests.random_problems.examination import CANCELLED
from tests.random_problems.gaussian import Contradiction, Gaussian, Undecided, cleaned, log_volume


@dataclass
class Belief:
    """A root of the entries' covariance, and `arguments(d)` that state it in the units d."""

    root: np.ndarray
    arguments: Callable = lambda d: {}
    takes_units: bool = False
    conditioned: bool = False  # it knows nothing of the structure until it is conditioned on it
    independent: bool = False
    sparse_precision: bool = False
    flat: np.ndarray | None = None  # orthonormal
    log_flat_density: float = 0.0
    condition: float = 1.0
    moves: bool = False

    def __post_init__(self):
        if self.flat is None:
            self.flat = self.root[:, :0]


def _of_form(form, name, structure, V=None):
    """The argument `name` states the form: for the entries, or else for x in `w = V x`."""
    root, flat, log_flat_density = form.root, form.flat, form.log_flat_density
    if V is not None:
        root, (flat, triangle) = V @ root, np.linalg.qr(V @ flat)
        # Directions that are orthonormal in x have unit density.
        log_flat_density -= np.log(np.abs(np.diag(triangle))).sum()
    elif (
        form.moves and not structure.build().identity_basis
    ):  # what a structure leaves flat has unit density
        log_flat_density = 0.0
    return Belief(
        root,
        lambda d: {name: form.build(structure.units, d[: len(form.root)])},
        takes_units=form.takes_units,
        conditioned=V is None,
        independent=form.diagonal and form.regular,
        sparse_precision=form.sparse_precision and form.regular,
        flat=flat,
        log_flat_density=log_flat_density,
        condition=form.condition,
        moves=form.moves,
    )


def _basis(structure, built):
    """K is defined in the library's own basis, which may be arbitrary. A question checks it."""
    V = built.basis(torch.float64).to_dense().numpy()
    if V.shape != structure.split.null.shape:
        raise AssertionError(f"the basis is {V.shape}, not {structure.split.null.shape}")
    # The nearest basis of the oracle's own subspace: float32 equations tilt it a little.
    return structure.split.null @ (structure.split.null.T @ V)


def identity(choices, structure):
    return Belief(structure.split.null, independent=True, sparse_precision=True)


def learned(choices, structure):
    return Belief(structure.split.null, lambda d: {"latent_covariance": "learn"})


def latent(choices, structure):
    V = _basis(structure, structure.build())
    form = draw_form(choices, "K", "latent", V.shape[1:], np.ones(1))
    return _of_form(form, "latent_covariance", structure, V)


def _distinct_values(structure):
    """The sign with which each entry holds each value, and the values' coordinates."""
    built = structure.build()
    signs = np.sign(_basis(structure, built).round(6))
    return signs, built.coordinates.double().numpy().reshape(signs.shape[1], -1)


def _grid(points):
    """The shape of the grid that the points fill in row-major order, or else that of a series."""
    axes = [np.unique(column) for column in points.T]
    shape = tuple(len(axis) for axis in axes if len(axis) > 1)
    full = math.prod(shape) == len(points) > 1
    return shape if full and np.array_equal(points, list(product(*axes))) else (len(points),)


def values(choices, structure):
    """A precision as the kernel: the distinct values have the covariance outputscale · C."""
    signs, points = _distinct_values(structure)
    plain = choices.made["parts"] == 1 and choices.made["structure"] == "unstructured"
    form = draw_form(choices, "K", "values", structure.shape if plain else _grid(points), [1])
    return _of_form(form, "kernel", structure, signs)


def kernel(choices, structure):
    """Matérn 3/2 between the distinct values: each entry has the variance outputscale · k(c, c)."""
    length = float(choices.stream("kernel").choice([0.5, 1.0, 2.0]))
    signs, points = _distinct_values(structure)
    r = math.sqrt(3) * scipy.spatial.distance.cdist(points, points) / length

    def arguments(d):
        module = gpytorch.kernels.MaternKernel(1.5).to(structure.units.dtype)
        module.lengthscale = length
        return {"kernel": module}

    return Belief(signs @ np.linalg.cholesky((1 + r) * np.exp(-r)), arguments)


def base(choices, structure):
    form = draw_form(choices, "C", "base", structure.shape, structure.entry_units)
    return _of_form(form, "base_covariance", structure)


def one_unit(structure):
    return not np.ptp(structure.entry_units)


def has_coordinates(structure):
    return one_unit(structure) and structure.split.rank < structure.size


def has_values(structure):
    return has_coordinates(structure) and structure.ties


BELIEFS = {
    "none": Option(5, identity, one_unit),
    "learn": Option(0.3, learned, has_coordinates),
    "latent": Option(2.5, latent, has_coordinates),
    "kernel": Option(2, kernel, has_values),
    "values": Option(2.5, values, has_values),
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
        root, V = np.hstack([self.belief.root, self.belief.flat]), structure.split.null
        anywhere = self.belief.conditioned or self.slack > 0
        kinds = {"none": 3, "member": 2} | ({"anywhere": 4, "number": 0.5} if anywhere else {})
        kinds |= {"repeated": 0.5} if anywhere else {}
        match choices.among("mean", kinds):
            case "member":
                return cleaned(structure.offset + V @ (V.T @ quarters(random, structure.size)))
            case "anywhere" if self.belief.conditioned:  # from where the structure can be reached
                return cleaned(structure.member + root @ quarters(random, root.shape[1]))
            case "anywhere":
                return quarters(random, structure.size)
            case "number":
                return np.full(structure.size, 0.75)
            case "repeated":
                return np.resize(quarters(random, math.prod(structure.shape[1:])), structure.size)
        return None

    @cached_property
    def along(self):
        """At outputscale 1 and slack 0."""
        structure, belief, across = self.structure, self.belief, self.structure.split.right
        default = np.zeros(structure.size) if belief.conditioned else structure.offset
        mean = default if self.mean is None else self.mean
        condition = structure.split.condition + belief.condition - 1
        w = Gaussian(mean[None], belief.root, belief.flat, condition, structure.entry_units)
        if belief.conditioned and structure.split.rank:
            w = w.given(across.T, structure.member[None] @ across, across.T[:, :0])
        density = belief.log_flat_density + log_volume(w.flat, w.units)
        return Gaussian(w.mean, w.root, w.flat, w.condition, w.units, density)

    def require_plain_conflict(self, gap=1.0, data=None):
        """An entry with no variance has no unit, and may miss by the rounding of the largest."""
        structure, d = self.structure, self.structure.entry_units
        root, across = np.hstack([self.belief.root, self.belief.flat]), structure.split.right
        lost = ~root.any(1) & (gap * d < CANCELLED[self.units.dtype] * d.max())
        if not lost.any() or not self.belief.conditioned or not np.ptp(d):
            return
        mean = np.zeros(structure.size) if self.mean is None else self.mean
        w = Gaussian(mean[None], np.hstack([root, np.eye(len(d))[:, lost]]), root[:, :0])
        with contextlib.suppress(Contradiction):
            w = w.given(across.T, structure.member[None] @ across, across.T[:, :0])
            if data is not None:
                w.given(*data)
            raise Undecided("only entries below the rounding of the largest conflict")

    def oracle(self, outputscale=None, slack=None):
        w, across = self.along, self.structure.split.right
        outputscale = self.outputscale if outputscale is None else outputscale
        slack = self.slack if slack is None else slack
        root = math.sqrt(outputscale) * w.root
        if 0 < slack < math.inf:
            root = np.hstack([root, math.sqrt(slack) * across])
        flat = np.hstack([w.flat, across]) if slack == math.inf else w.flat
        return replace(w, root=root, flat=flat)

    @property
    def proper(self):
        """A prior at slack inf counts as improper even if the structure leaves it no direction."""
        return self.slack < math.inf and self.along.proper

    @cached_property
    def varies(self):
        return cleaned(self.oracle().root).any() or not self.along.proper

    def build(self):
        structure, d = self.structure, self.structure.entry_units
        mean = self.mean
        if mean is not None:
            stated = first_if_repeated((mean * d).reshape(structure.shape))
            mean = self.units.array(stated) if np.ptp(stated) else float(stated.flat[0])
        prior = sp.StructuredPrior(
            structure.build(),
            float(self.outputscale * self.scale_unit),
            float(self.slack * d[0] ** 2),
            mean,
            **self.belief.arguments(d if self.scale_unit == 1 else np.ones_like(d)),
        )
        return prior.to(self.units.dtype)
