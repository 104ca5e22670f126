import math

import pytest
import torch

import torch_structprior as sp
from tests.oracle import close, randn
from torch_structprior.classifier.model import fitted_state


def blobs(count, wrong=0.0):
    labels = torch.randint(3, (count,))
    x = randn(count, 6) + 3 * torch.eye(3, 6)[labels]
    return x, torch.where(torch.rand(count) < wrong, torch.randint(3, (count,)), labels)


def classifier(noise=1.0, structure=sp.unstructured, **prior):
    features = sp.RandomFourierFeatures(6, (15, 20), 2.0)
    return sp.StructuredClassifier(
        sp.StructuredPrior(structure((15, 20)), **prior), features, noise
    )


def accuracy(model, x, labels):
    return float((model.predict(x) == labels).double().mean())


def test_wrong_labels_lower_it_and_accuracy_is_near_the_best_of_a_scan(device):
    (x, labels), test = blobs(300, wrong=0.4), blobs(2000)
    model = classifier().to(device).fit(x, labels, learn="outputscale")
    scan = [accuracy(classifier(outputscale=10.0**k).fit(x, labels), *test) for k in range(-4, 2)]
    assert scan[-1] < max(scan) - 0.15
    assert accuracy(model, *test) > max(scan) - 0.05


@pytest.mark.parametrize("slack", [0, 0.1, math.inf])
def test_the_model_is_that_of_its_prior_and_nothing_else_moves(slack):
    x, labels = blobs(400, wrong=0.2)
    model = classifier(0.5, sp.toeplitz, slack=slack).fit(x, labels, learn="outputscale")
    close(model.noise, 0.5)
    assert math.isclose(model.prior.slack.item(), slack, rel_tol=1e-6)
    plain = sp.StructuredClassifier(model.prior, model.feature_map, 0.5).fit(x, labels)
    close(model(x), plain(x))
    close(model.predict_proba(x), plain.predict_proba(x), 1e-6)


def test_it_follows_the_units_of_the_features_and_the_noise():
    x, labels = blobs(200)

    def chosen(unit, noise, start):
        model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(6), start), None, noise)
        return model.fit(unit * x, labels, learn="outputscale").prior.outputscale.item()

    assert chosen(255, 3.0, 1e-4) == pytest.approx(chosen(1, 1.0, 1.0) * 3 / 255**2, rel=1e-4)


def test_held_out_scores_are_those_of_a_refit():
    x, labels = blobs(30)
    model = classifier().fit(x, labels, learn="outputscale")
    fitted = fitted_state(model)
    _, rows, targets = fitted.statistics.subsample
    kernel = rows[1:] @ rows[1:].T + torch.eye(29).double() / model.prior.outputscale.item()
    expected = rows[0] @ rows[1:].T @ kernel.inverse() @ torch.eye(3).double()[targets[1:]]
    close(fitted.held_out_scores[0], expected, 1e-5)


@pytest.mark.parametrize("x", [torch.zeros(4, 6), torch.ones(1, 6), torch.eye(6)[:2]])
def test_data_that_say_nothing_of_it(x):
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured(6)))
    model.fit(x, torch.arange(len(x)) % 2, learn="outputscale")
    assert model.predict_proba(x).isfinite().all()


def test_an_unknown_word_is_refused():
    with pytest.raises(ValueError, match="learn must be .* but is 'noise'"):
        classifier().fit(*blobs(5), learn="noise")


@torch.no_grad()
def test_few_samples_are_held_out_alike_by_their_kernel_matrix():
    x, labels = torch.randn(20, 3, dtype=torch.float64), torch.arange(20) % 3
    prior = sp.StructuredPrior(sp.unstructured((60,)), 2.0, mean=0.1)
    model = sp.StructuredClassifier(prior, sp.RandomFourierFeatures(3, (60,), 1.0)).double()
    fitted = model.fit(x, labels)._fitted("a test")
    torch.testing.assert_close(fitted.trial_scores(), fitted.held_out_scores, rtol=0, atol=1e-8)
