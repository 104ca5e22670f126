"""Random combinations of structure, form of the data, noise, units and dtype, against an oracle."""

import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests.low_rank.problems import KINDS, copying, tangent
from tests.oracle import close

DEVIATION = 0.02  # of the noise: low enough that the optimum near the truth is the best


class Problem:
    """At unit scale: `y = offset + design x + e`, with `e ~ N(0, diag(variances))`."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.structure, self.truth, self.rank = KINDS[seed % len(KINDS)](random)
        self.copying, self.offset = copying(self.structure), self.structure.offset.double().numpy()
        self.noise = random.choice(["learned", "one", "each"])
        self.dtype = [torch.float64, torch.float32][random.integers(2)]
        self.unit = 1.0 if self.offset.any() else 10.0 ** random.integers(-6, 7)
        by_values = random.random() < 0.5
        design = np.eye(self.structure.rank) if by_values else self.copying
        shape = (self.structure.rank,) if by_values else self.truth.shape
        offset = 0.0 if by_values else self.offset.ravel()
        variances = DEVIATION**2 * random.uniform(0.3, 3, len(design)) ** (self.noise == "each")
        y = offset + design @ self.values_of(self.truth)
        y += np.sqrt(variances) * random.normal(size=len(y))
        lost = random.random(len(y)) < 0.15
        if self.noise == "each":  # infinite noise marks a gap too
            variances[lost], y[lost] = np.inf, 99.0
        else:
            y[lost] = np.nan
        self.observed = torch.tensor(y.reshape(shape) * self.unit).to(self.dtype)
        given = {"learned": None, "one": DEVIATION**2, "each": variances.reshape(shape)}[self.noise]
        self.given = None if given is None else given * self.unit**2
        used = ~lost & design.any(1)
        y = self.observed.double().numpy().ravel() / self.unit - offset
        self.design, self.y, self.variances = design[used], y[used], variances[used]

    def values_of(self, matrix):
        return np.linalg.lstsq(self.copying, (matrix - self.offset).ravel())[0]

    def complete(self, rank, dtype=None, device=None):
        observed = self.observed.to(device, dtype)
        return sp.complete(observed, self.structure, self.given, matrix_rank=rank)

    def unscaled(self, tensor, power=1):
        return tensor.double().cpu().numpy() / self.unit**power


@pytest.mark.parametrize("seed", range(28))
def test_a_given_rank_is_the_gaussian_at_a_stationary_point(seed):
    problem = Problem(seed)
    posterior = problem.complete(problem.rank)
    matrix = problem.unscaled(problem.complete(problem.rank, torch.float64).mean)
    singular = np.linalg.svd(matrix, compute_uv=False)
    assert singular[problem.rank] < 1e-9 * singular[0]

    x, basis = problem.values_of(matrix), tangent(problem.structure, matrix, problem.rank)
    residual, variances = problem.y - problem.design @ x, problem.variances
    if problem.noise == "learned":
        variances = np.full(len(residual), residual @ residual / (len(residual) - basis.shape[1]))
        close(problem.unscaled(posterior.noise, 2) / variances[0], 1.0, 1e-5)
    rows, outputscale = problem.design @ basis, x @ x / (2 * problem.rank)
    inner = np.linalg.inv(rows.T / variances @ rows + np.eye(basis.shape[1]) / outputscale)
    covariance = basis @ inner @ basis.T
    step = covariance @ (problem.design.T @ (residual / variances) - x / outputscale)
    assert np.abs(step).max() < 0.02 * DEVIATION
    assert np.abs(matrix - problem.truth).max() < 20 * DEVIATION

    assert posterior.matrix_rank == problem.rank
    assert posterior.mean.dtype == problem.dtype
    close(problem.unscaled(posterior.mean), matrix, 1e-5)
    close(problem.unscaled(posterior.values.mean), x, 1e-5)
    entries = problem.copying @ covariance @ problem.copying.T
    design = torch.randn(3, problem.structure.size, dtype=problem.dtype)
    prediction, rows = posterior.predict(design), design.double().numpy()
    close(problem.unscaled(prediction.mean), rows @ matrix.ravel(), 1e-4)
    for found, expected in [
        (posterior.values.variance, covariance.diagonal()),
        (posterior.variance.flatten(), entries.diagonal()),
        (posterior.covariance.to_dense(), entries),
        (prediction.covariance_matrix, rows @ entries @ rows.T),
    ]:
        close(problem.unscaled(found, 2) / expected.max(), expected / expected.max(), 1e-3)
    spread = problem.unscaled(posterior.sample((2000,))).reshape(2000, -1).var(0)
    close(spread / entries.max(), entries.diagonal() / entries.max(), 0.15)


@pytest.mark.parametrize("seed", range(100, 107))
def test_auto_finds_a_plain_rank_and_its_fit(seed):
    problem = Problem(seed)
    found, given = problem.complete("auto"), problem.complete(problem.rank)
    assert found.matrix_rank == problem.rank
    assert (found.values.mean - given.values.mean).norm() < given.values.stddev.norm()
    assert 0.8 < found.values.stddev.norm() / given.values.stddev.norm() < 2


@pytest.mark.parametrize(("seed", "rank"), [(1, "auto"), (3, 2), (6, 1)])
def test_the_device_changes_nothing(seed, rank, device):
    problem = Problem(seed)
    found, expected = problem.complete(rank, device=device), problem.complete(rank)
    assert found.sample().device.type == torch.device(device).type
    close(problem.unscaled(found.mean), problem.unscaled(expected.mean), 1e-3)
    close(problem.unscaled(found.values.stddev), problem.unscaled(expected.values.stddev), 1e-3)
