import fractions
import functools

import numpy as np
import pytest
import torch

import torch_structprior as sp
from tests import oracle
from tests.oracle import close, randn

NAMES = "unstructured hankel toeplitz circulant symmetric skew_symmetric "
NAMES += "cyclic_symmetric centrosymmetric"


def dense(factors):
    return torch.einsum("na,nb,nc->nabc", *factors).flatten(1).numpy()


@pytest.mark.parametrize(
    "case",
    [oracle.named(name, (4, 4, 4)) for name in NAMES.split()]
    + [
        oracle.named("circulant", (2, 3, 4)),
        oracle.named("hankel", (2, 5, 3)),
        oracle.named("symmetric", (3, 2, 3), (0, 2)),
        oracle.kron(oracle.named("hankel", (2, 3)), oracle.named("centrosymmetric", (3,))),
    ],
    ids=lambda case: repr(case.structure),
)
@pytest.mark.parametrize("slack", [0.0, 0.3])
def test_closed_forms(case, slack):
    s = case.structure
    train, test = ([randn(count, size) for size in s.shape] for count in (6, 3))
    y = randn(6)
    C = oracle.covariance(case, 1.5, slack)
    mean, cov, evidence = oracle.posterior(case.offset, C, dense(train), y.numpy(), 0.1 * np.eye(6))
    for solver in ("dual", "cholesky"):
        post = sp.StructuredPrior(s, 1.5, slack).condition(sp.OuterProducts(train), y, 0.1, solver)
        close(post.mean.flatten(), mean[0])
        close(post.log_evidence, evidence)
        prediction = post.predict(sp.OuterProducts(test))
        close(prediction.mean, dense(test) @ mean[0])
        close(prediction.covariance_matrix, dense(test) @ cov @ dense(test).T)


@pytest.mark.parametrize("power", [10, 11])
def test_hankel_against_exact_integers(power):
    random = np.random.default_rng(0)
    x = random.integers(-3, 4, size=(2, 100))
    convolved = [
        functools.reduce(np.convolve, [np.array([int(i) for i in u], dtype=object)] * power)
        for u in ([1, *x[0]], [1, *x[1]], [1] * 101)
    ]
    kernel = sp.StructuredPolynomialKernel(sp.hankel((101,) * power)).double()
    found = kernel(torch.tensor(x, dtype=torch.float64)).to_dense()
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        terms = zip(convolved[i], convolved[j], convolved[2], strict=True)
        exact = sum(fractions.Fraction(a * b, m) for a, b, m in terms)
        close(found[i, j] / float(exact), 1.0)


@pytest.mark.parametrize(
    ("name", "slack"), [("hankel", 0), ("hankel", 0.1), ("symmetric", 0), ("circulant", 0)]
)
def test_a_tensor_too_large_to_hold(name, slack):
    s, u = getattr(sp, name)((101,) * 10), randn(12, 101) / 10
    design, y = sp.OuterProducts([u] * 10), randn(12)
    post = sp.StructuredPrior(s, 1e6, slack).condition(design, y, 1e-12)
    close(post.predict(design).mean, y, 1e-3)
    entries = post.predict(sp.Entries([[0] * 9 + [1], [1] + [0] * 9]))
    assert entries.variance.isfinite().all()
    if (name, slack) == ("hankel", 0):
        close(entries.mean, post.latent_mean[1].expand(2) / 10**0.5)
    for what in ("mean", "variance", "covariance"):
        with pytest.raises(MemoryError, match=r"1.1e\+20 entries.*latent_mean"):
            getattr(post, what)


@pytest.mark.parametrize("solver", ["auto", "qr", "cholesky", "dual"])
def test_exact_rows_that_only_float32_rounding_tells_apart(solver):
    random = np.random.default_rng(0)
    u, W = random.normal(size=(9, 3)), random.normal(size=9)
    factors = [u * random.uniform(1, 9, (9, 1)), u]  # which span the 6 symmetric matrices
    rows = np.einsum("na,nb->nab", *factors).reshape(9, 9)
    design = sp.OuterProducts([factor.astype(np.float32) for factor in factors])
    prior = sp.StructuredPrior(sp.unstructured((3, 3)))
    posterior = prior.condition(design, (rows @ W).astype(np.float32), 0.0, solver)
    mean, covariance, _ = oracle.posterior(np.zeros(9), np.eye(9), rows, rows @ W, 0.0)
    close(posterior.mean.flatten(), mean[0], 1e-4)
    close(posterior.variance.flatten(), covariance.diagonal(), 1e-4)


@pytest.mark.parametrize("shape", [(4, 4), (4, 4, 4), (2, 2, 2)])
def test_an_exact_row_that_the_closed_kernel_cancels_adds_nothing_to_the_evidence(shape):
    random = np.random.default_rng(0)
    prior = sp.StructuredPrior(sp.skew_symmetric(shape)).double()
    for _ in range(8):
        factors = [random.normal(size=(1, size)) for size in shape[1:]]
        factors.append(sum(random.normal() * factor for factor in factors))
        found = prior.condition(sp.OuterProducts(factors), [0.0], 0.0, "dual")
        close(found.log_evidence, 0.0)
