"""`complete` with a `matrix_rank`, as users meet it."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from matplotlib import pyplot

import torch_structprior as sp
from tests.low_rank.problems import KINDS, sines
from tests.oracle import close

HANKEL = sp.hankel((30, 31))
TRUTH = sines(60, np.random.default_rng(0))
NOISY = TRUTH + 0.1 * np.random.default_rng(1).normal(size=60)


def with_gaps(series):
    """A third is lost, and the last ten are a forecast."""
    lost = (np.random.default_rng(2).random(60) < 0.3) | (np.arange(60) >= 50)
    return np.where(lost, np.nan, series)


@pytest.mark.parametrize("rank", [4, 5, 8, "auto"])
@pytest.mark.parametrize("noise", [None, 0.0, 1e-20])
def test_exact_data_come_back_and_go_on(rank, noise):
    posterior = sp.complete(with_gaps(TRUTH), HANKEL, noise, matrix_rank=rank)
    close(posterior.values.mean, TRUTH, 1e-7)
    assert posterior.matrix_rank == (4 if rank == "auto" else rank)


@pytest.mark.parametrize("kind", KINDS)
def test_exact_matrices_of_any_ties_come_back(kind):
    random = np.random.default_rng(0)
    structure, matrix, rank = kind(random)
    observed = np.where(random.random(matrix.shape) < 0.25, np.nan, matrix)
    close(sp.complete(observed, structure, matrix_rank=rank).mean, matrix, 1e-7)


@pytest.mark.parametrize("rank", [5, "auto"])
@pytest.mark.parametrize(
    "level, dtype, deviation, error",
    [(1e5, "f8", 0, 1e-6), (1e8, "f8", 0, 1e-3), (1e5, "f4", 0, 0.05), (1e6, "f8", 0.02, 0.2)],
)
def test_a_large_level_hides_no_signal(rank, level, dtype, deviation, error):
    series = level + TRUTH + deviation / 0.1 * (NOISY - TRUTH)
    posterior = sp.complete(with_gaps(series).astype(dtype), HANKEL, matrix_rank=rank)
    assert posterior.matrix_rank == 5
    assert np.abs(posterior.values.mean.double().numpy() - level - TRUTH).max() < error


def test_spare_rank_invents_nothing_in_the_gaps():
    close(sp.complete(with_gaps(np.ones(60)), HANKEL, matrix_rank=4).values.mean, np.ones(60), 1e-7)


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_pure_noise_has_rank_zero(scale):
    noise = scale * np.random.default_rng(3).normal(size=60)
    posterior = sp.complete(noise, HANKEL, matrix_rank="auto")
    assert posterior.matrix_rank == 0
    assert not posterior.mean.any()
    assert posterior.sample((2,)).isfinite().all()
    assert posterior.noise == pytest.approx(np.mean(noise**2), rel=0.1)


def test_auto_gives_slack_to_a_series_that_has_no_low_rank():
    random = np.random.default_rng(0)
    wander = np.convolve(random.normal(size=128), np.hanning(9), "valid") / 3
    truth = 4 * sines(120, random, 1) + wander
    observed = truth + 0.2 * random.normal(size=120)
    posterior = sp.complete(observed, sp.hankel((60, 61)), matrix_rank="auto")
    errors = posterior.values.mean.numpy() - truth
    assert posterior.matrix_rank == 2
    assert errors.std() < 0.16
    assert np.mean(np.abs(errors) < 1.96 * posterior.values.stddev.numpy()) > 0.8


def test_copies_of_a_sample_count_once():
    series = with_gaps(NOISY)
    embedded = scipy.linalg.hankel(series[:30], series[29:])
    first, second = (sp.complete(y, HANKEL, matrix_rank=4) for y in (series, embedded))
    close(first.mean, second.mean, 1e-6)
    close(first.stddev, second.stddev, 1e-6)


def test_it_runs_in_inference_mode_and_pickles():
    with torch.inference_mode():
        found = sp.complete(torch.tensor(NOISY), HANKEL, matrix_rank="auto")
    found = pickle.loads(pickle.dumps(found))
    assert repr(found) == "Posterior(hankel((30, 31)), rows=60, matrix_rank=4)"
    assert found.is_approximate
    close(found.parts[0].stddev, found.stddev)


def test_an_ordinary_posterior_has_no_matrix_rank():
    assert sp.complete(NOISY, HANKEL, 0.01).matrix_rank is None


PRIOR = sp.StructuredPrior(HANKEL)
FEW = np.where(np.arange(60) < 8, NOISY, np.nan)
UNIT_TRIANGLE = sp.fixed_entries(np.triu(np.ones((4, 4), bool)), np.eye(4))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"matrix_rank": 30}, ValueError, "at most 30; give a lower one"),
        ({"matrix_rank": -1}, ValueError, "at least 0"),
        ({"matrix_rank": 2.0}, TypeError, "must be an integer"),
        ({"matrix_rank": True}, ValueError, "whole number or 'auto'"),
        ({"matrix_rank": "best"}, ValueError, "whole number or 'auto'"),
        ({"observed": FEW, "matrix_rank": 5}, ValueError, "10 free parameters, but only 8"),
        ({"observed": FEW}, ValueError, "pass the noise"),
        ({"observed": NOISY * np.nan}, ValueError, "needs data"),
        ({"observed": np.stack([NOISY] * 2)}, ValueError, r"give \(30, 31\), or \(60,\)"),
        ({"observed": torch.tensor(NOISY).requires_grad_()}, NotImplementedError, "gradients"),
        ({"structure_or_prior": sp.hankel((20, 21, 21))}, ValueError, "needs a matrix"),
        ({"structure_or_prior": sp.hankel((3000, 3000))}, MemoryError, "at most 4096"),
        ({"structure_or_prior": PRIOR}, TypeError, "bare structure"),
        ({"structure_or_prior": sp.known_sums((6, 6), 0, 0.0)}, ValueError, "other equations"),
        ({"structure_or_prior": PRIOR + sp.StructuredPrior(HANKEL)}, TypeError, "bare structure"),
        ({"noise": sp.Poisson()}, TypeError, "Gaussian noise"),
        ({"noise": sp.Autoregression(1)}, TypeError, "independent Gaussian"),
        ({"solver": "qr"}, ValueError, "its own solver"),
        ({"noise": np.eye(60) + 0.1}, ValueError, "independent noise"),
        ({"noise": np.arange(60.0)}, ValueError, "unless all are 0"),
        ({"noise": 0.0}, ValueError, "leave out the noise"),
        (
            {"observed": np.ones((4, 4)), "structure_or_prior": UNIT_TRIANGLE, "matrix_rank": 1},
            ValueError,
            "fixed entries may rule out",
        ),
    ],
)
def test_refusals_name_their_cause(change, error, words):
    with pytest.raises(error, match=words):
        sp.complete(**{"observed": NOISY, "structure_or_prior": HANKEL, "matrix_rank": 4} | change)


@pytest.mark.parametrize(
    "name", ["log_evidence", "log_prob", "leave_one_out", "condition", "bounded"]
)
def test_what_needs_a_prior_is_refused(name):
    posterior = sp.complete(TRUTH, HANKEL, matrix_rank=4)
    with pytest.raises(NotImplementedError, match=f"matrix_rank does not support {name}"):
        getattr(posterior, name)()


def test_the_series_of_a_hankel_matrix_can_be_drawn():
    observed = with_gaps(TRUTH)
    ax = sp.plotting.series(observed, sp.complete(observed, HANKEL, matrix_rank=4))
    close(ax.lines[0].get_ydata(), TRUTH, 1e-7)
    pyplot.close(ax.figure)
