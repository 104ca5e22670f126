"""Series with known totals under stiff beliefs, against banded elimination with 130 digits."""

import decimal
import math
from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse
import torch
from linear_operator.utils.warnings import NumericalWarning

import torch_structprior as sp
from tests.oracle import close
from torch_structprior.covariances import cancellation, tightened

EXACT = 10**60  # the weight of an equation
decimals = np.vectorize(Decimal, otypes=[object])


def moments(terms, right):
    """`H⁻¹ right` and the diagonal of H⁻¹, for `H = Σ weight · matrix`, by `H = L D Lᵀ`."""
    size, width = len(right), max(matrix.todia().offsets.max() for _, matrix in terms)
    band = np.zeros((size + width, width + 1), object)  # band[i, j] is H[i, i + j]
    for weight, matrix in terms:
        for j in range(width + 1):
            band[: size - j, j] += weight * decimals(matrix.diagonal(j))
    right = np.append(right, np.zeros(width, object))
    for i in range(size):
        column = band[i, 1:] / band[i, 0]
        for j in range(1, width + 1):
            band[i + j, : width + 1 - j] -= column[j - 1] * band[i, j:]
        right[i + 1 : i + 1 + width] -= column * right[i]
    variances, later = np.zeros(size), np.zeros((width, width), object)
    for i in reversed(range(size)):
        column = band[i, 1:] / band[i, 0]
        right[i] = right[i] / band[i, 0] - column @ right[i + 1 : i + 1 + width]
        beside = -later @ column
        variances[i] = own = 1 / band[i, 0] - column @ beside
        later = np.block([[np.array([[own]]), beside[None]], [beside[:, None], later]])[:-1, :-1]
    return right[:size].astype(float), variances


def belief(size, lengthscale, order):
    """The library's, and its precision as weighted integer matrices. No lengthscale is a walk."""
    steps = [scipy.sparse.eye_array(size, format="csr")]
    for _ in range(order):
        steps.append(steps[-1][1:] - steps[-1][:-1])
    if lengthscale is None:
        return sp.RandomWalk(order), [(1, steps[-1].T @ steps[-1])]
    spectrum = (1 + (2 * lengthscale * np.sin(np.pi * np.arange(size) / 2 / size)) ** 2) ** -order
    power, terms = steps[0], []
    for k in range(order + 1):
        terms.append(
            (Decimal(spectrum.mean()) * math.comb(order, k) * lengthscale ** (2 * k), power)
        )
        power = power @ steps[1].T @ steps[1]
    return sp.Smooth(float(lengthscale), order), terms


def problem(size, span, totals, lengthscale, order, seen=0, solver="auto"):
    """The prior, or the posterior after some entries with unit noise, and the oracle's moments."""
    random = np.random.default_rng(0)
    truth, index = np.cumsum(random.normal(size=size)), random.permutation(size)[:seen]
    A = scipy.sparse.kron(scipy.sparse.eye_array(totals, size // span), np.ones((1, span)), "csr")
    with decimal.localcontext(decimal.Context(prec=130)):
        covariance, terms = belief(size, lengthscale, order)
        is_seen = np.isin(np.arange(size), index) * 1.0
        terms += [(EXACT, A.T @ A), (1, scipy.sparse.diags_array(is_seen))]
        expected = moments(terms, EXACT * decimals(A.T @ (A @ truth)) + decimals(is_seen * truth))
    structure = sp.constrained(size, A, A @ truth)
    found = sp.StructuredPrior(structure, base_covariance=covariance).double()
    if seen:
        found = found.condition(sp.Entries(index), truth[index], 1.0, solver)
    return found, *expected


@pytest.mark.parametrize(
    "case",
    [
        (1200, 3, 400, None, 3),
        (1200, 3, 396, None, 3),  # and a forecast
        (240, 3, 80, 100, 4),
        (1600, 40, 40, None, 3),  # long rows
        (120, 3, 40, 100, 4, 2, "dual"),
        (120, 3, 40, 100, 4, 2, "qr"),
        (1200, 4, 300, 10, 4, 12, "sparse"),
        (480, 30, 8, 1000, 4, 96, "dual"),
        (480, 30, 14, 100, 3, 96, "sparse"),
    ],
    ids=str,
)
def test_totals_that_explain_nearly_all_of_the_belief(case):
    found, mean, variances = problem(*case)
    close(found.mean / np.abs(mean).max(), mean / np.abs(mean).max(), 1e-5)
    close(found.variance / torch.tensor(variances), np.ones(len(mean)), 1e-5)


def test_the_mean_beyond_the_last_total_keeps_what_the_precision_rounds_away():
    found, mean, _ = problem(1200, 12, 70, 1000, 3)
    close(found.mean / np.abs(mean).max(), mean / np.abs(mean).max(), 1e-4)


def test_variances_that_cannot_be_mended_warn(monkeypatch):
    monkeypatch.setattr(tightened, "_QUICK_FACTOR", 0)
    monkeypatch.setattr(cancellation, "_MOST_REDONE", 0)
    with pytest.warns(NumericalWarning, match="these variances have few right digits"):
        _ = problem(240, 3, 80, 100, 3)[0].variance


def test_the_evidence_and_its_slope_do_not_depend_on_the_route(monkeypatch, device):
    A, y = np.kron(np.eye(20), np.ones(3)), torch.linspace(0, 9, 15, device=device).double().sin()

    def evidence():
        smooth = sp.Smooth(torch.tensor(60.0, dtype=torch.float64, requires_grad=True), 2)
        prior = sp.StructuredPrior(sp.constrained(60, A), 1e6, base_covariance=smooth)
        found = prior.double().to(device).condition(sp.Entries(np.arange(0, 60, 4)), y, 0.1, "qr")
        slopes = torch.autograd.grad(found.log_evidence, list(prior.parameters()))
        return torch.stack([found.log_evidence, *slopes]).detach()

    monkeypatch.setattr(tightened, "_pays", lambda *_: False)
    plain = evidence()
    monkeypatch.setattr(tightened, "_pays", lambda *_: True)
    close(evidence(), plain, 1e-6)
