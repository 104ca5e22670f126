"""The oracle: Gaussians in square-root form, in float64 and at unit scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize

# At unit scale a number below ROUNDING is zero, one above SIGNAL is not, and between is undecided.
ROUNDING, SIGNAL = 1e-11, 1e-5


class Undecided(Exception):
    """The oracle cannot tell the answer."""


class Contradiction(Exception):
    """No tensor meets the exact data."""


def is_signal(sizes):
    if np.any((sizes > ROUNDING) & (sizes < SIGNAL)):
        raise Undecided("a rank is ambiguous")
    return sizes >= SIGNAL


def cleaned(values):
    """What is zero but for rounding becomes zero, as a user would state it."""
    return np.where(np.abs(values) < ROUNDING / 10, 0.0, values)


class Split:
    """`matrix = left · diag(values) · rightᵀ` at its rank, with both null spaces."""

    def __init__(self, matrix):
        try:
            U, values, Vt = np.linalg.svd(matrix)
        except np.linalg.LinAlgError:
            U, values, Vt = scipy.linalg.svd(matrix, lapack_driver="gesvd")
        largest = values.max(initial=1.0)
        self.rank = rank = int(is_signal(values / largest).sum())
        self.values, self.condition = values[:rank], largest / values[:rank].min(initial=1.0)
        self.left, self.left_null = U[:, :rank], U[:, rank:]
        self.right, self.null = Vt[:rank].T, Vt[rank:].T

    def solve(self, columns):
        return self.right @ (self.left.T @ columns / self.values[:, None])

    def log_density(self, rows, units):
        """Of `units * row` on its support, for rows drawn from N(0, matrix · matrixᵀ)."""
        white = rows @ self.left / self.values
        constant = np.log(np.sqrt(2 * np.pi) * self.values).sum() + log_volume(self.left, units)
        return -(white**2).sum(-1) / 2 - constant


def _echelon(basis, units):
    """An orthonormal basis rotated to echelon form, largest unit first, and its pivots' units.

    Its zeros are then exact, and no large unit magnifies a rounding error.
    """
    size, rank = basis.shape
    order = np.argsort(-units)
    echelon, axes, pivots = np.zeros((size, rank)), np.zeros((0, rank)), []
    for i in order:
        echelon[i, : len(axes)] = along = axes @ basis[i]
        rest = basis[i] - along @ axes
        rest -= axes @ rest @ axes
        if is_signal(length := np.linalg.norm(rest)):
            echelon[i, len(axes)] = length
            axes = np.vstack([axes, rest / length])
            pivots.append(i)
    return echelon, units[pivots]


def log_volume(basis, units):
    """½ log det(Uᵀ D² U): how much the units D stretch the span of an orthonormal basis U."""
    size, rank = basis.shape
    if rank in (0, size) or np.ptp(units) == 0:
        return np.log(units[:rank]).sum()
    echelon, leading = _echelon(basis, units)
    triangle = np.linalg.qr(units[:, None] * echelon / leading, "r")
    return np.log(np.abs(np.diag(triangle)) * leading).sum()


def projected(columns, basis, units):
    """Onto the span of an orthonormal basis U, orthogonally in the units D: `U (D U)⁺ D x`."""
    if not basis.size or np.ptp(units) == 0:
        return basis @ (basis.T @ columns)
    echelon, leading = _echelon(basis, units)
    weighted = echelon.T * (units / leading[:, None]) ** 2
    return echelon @ np.linalg.solve(weighted @ echelon, weighted @ columns)


@dataclass
class Gaussian:
    """`w = mean + root · z + flat · t` for each row of `mean`; z is standard normal, t is free."""

    mean: np.ndarray
    root: np.ndarray
    flat: np.ndarray  # orthonormal
    condition: float = 1.0  # by how much the steps so far may magnify an error
    units: np.ndarray | float = 1.0  # of the entries; they say what is orthogonal to `flat`
    log_flat_density: float = 0.0  # of t, with the entries in those units
    reach: Split | None = None  # of the flat directions, as the data see them
    innovation: Split | None = None  # of the root of the covariance of the data beyond that reach
    residual: np.ndarray | None = None  # those data less their prior mean, a row for each output
    impossible: np.ndarray | None = None  # directions in which the data cannot move

    @property
    def proper(self):
        return not self.flat.shape[1]

    @cached_property
    def support(self):
        return Split(self.root)

    @cached_property
    def variance(self):
        undetermined = is_signal(np.linalg.norm(self.flat, axis=1))
        return np.where(undetermined, np.inf, (self.root**2).sum(1))

    def draw(self, random, count):
        both = np.hstack([self.root, self.flat])
        return cleaned(self.mean + random.normal(size=(count, both.shape[1])) @ both.T)

    def given(self, design, y, noise_root):
        """Given `y = design · w + noise_root · e`, for y `(outputs, N)`.

        With u = (z, e), that is `residual = B u + G t`. It fixes t as far as G reaches, the rest of
        t stays flat, and the part of the residual that G cannot reach is an exact equation on u.
        The mean moves orthogonally to what stays flat.
        """
        residual = y - self.mean @ design.T
        B, G = np.hstack([design @ self.root, noise_root]), Split(design @ self.flat)
        exact = Split(G.left_null.T @ B)
        impossible = G.left_null @ exact.left_null
        if is_signal(np.linalg.norm(residual @ impossible) / (G.condition + exact.condition)):
            raise Contradiction
        root = np.pad(self.root, ((0, 0), (0, noise_root.shape[1]))) - self.flat @ G.solve(B)
        shift = self.flat @ G.solve(residual.T) + root @ exact.solve(G.left_null.T @ residual.T)
        flat = self.flat @ G.null
        return Gaussian(
            self.mean + (shift - projected(shift, flat, self.units)).T,
            root @ exact.null,
            flat,
            self.condition + G.condition + exact.condition,
            self.units,
            self.log_flat_density,
            G,
            exact,
            residual @ G.left_null,
            impossible,
        )

    def log_evidence(self, units):
        """Of data in these units. Integrating over t leaves its density over `pdet(G)`."""
        G, rest = self.reach, self.innovation
        if not G.rank:
            return rest.log_density(self.residual, units).sum()
        support = np.hstack([G.left, G.left_null @ rest.left])
        constant = self.log_flat_density - np.log(G.values).sum() - log_volume(support, units)
        return (rest.log_density(self.residual, np.ones(len(rest.left))) + constant).sum()

    def mode_within(self, output, lower, upper):
        """The least |z| within the bounds, by Lawson and Hanson's reduction to NNLS.

        Also gives the condition number of the bounds that it lies on.
        """
        mean, root = self.mean[output], cleaned(self.support.left * self.support.values)
        G, h = np.vstack([root, -root]), np.append(lower - mean, mean - upper)
        G, h = G[np.isfinite(h)], cleaned(h[np.isfinite(h)])
        if (h <= 0).all():
            return mean, 1.0
        weights, _ = scipy.optimize.nnls(
            np.vstack([G.T, h]), np.eye(len(G.T) + 1)[-1], maxiter=50 * len(h)
        )
        active = Split(G[weights > 0])
        z = active.solve(h[weights > 0, None])[:, 0]
        stationary = np.allclose(z * (1 - h @ weights), G.T @ weights, rtol=0, atol=1e-9)
        if not stationary or (G @ z < h - 1e-9).any():
            raise Undecided("the mode fails its optimality conditions")
        return mean + root @ z, active.condition
