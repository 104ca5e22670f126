"""Threads that share a model get the answers of one thread, and change nothing that they share."""

import collections
import gc
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import linear_operator
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import nn

import torch_structprior as sp
from torch_structprior._sparse.superlu import LU


def in_a_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


@pytest.fixture
def no_global_settings(monkeypatch):
    """Fails on any `with` of a setting, which every other thread would see."""

    def refuse(setting):
        pytest.fail(f"{type(setting).__name__} was set for every thread")

    for module in gpytorch.settings, linear_operator.settings:
        for kind in module._feature_flag, module._value_context:
            monkeypatch.setattr(kind, "__enter__", refuse)


class Interrupted(nn.Module):
    """The identity. Once armed, its next call waits while another thread does some work."""

    def __init__(self):
        super().__init__()
        self.waiting, self.results = collections.deque(), []

    def forward(self, x):
        if self.waiting:
            self.results.append(in_a_thread(self.waiting.pop()))
        return x


@pytest.mark.parametrize("method", ["predict", "predict_proba", "predict_variance", "predict_all"])
def test_a_classifier_keeps_its_mode_while_it_predicts(method):
    x, pause = 3 + torch.randn(50, 4), Interrupted()
    features = nn.Sequential(pause, nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout())
    model = sp.StructuredClassifier(sp.StructuredPrior(sp.unstructured((8,))), features)
    ask = getattr(model.fit(x, x[:, 0] > 3), method)
    pause.waiting.append(lambda: (ask(x), all(part.training for part in model.modules())))
    first, (second, training) = ask(x), *pause.results
    assert training and not features[2].running_mean.any()
    model.eval()
    torch.testing.assert_close((first, second), (ask(x),) * 2, rtol=0, atol=0)


def test_learning_in_training_mode_equals_learning_in_eval_mode():
    def learned(training):
        torch.manual_seed(0)
        x, features = torch.randn(40, 2), nn.Sequential(nn.Linear(2, 4), nn.Dropout())
        prior = sp.StructuredPrior(sp.hankel((2, 2)), slack=0.1)
        model = sp.StructuredClassifier(prior, features).train(training)
        return model.fit(x, x[:, 0] > 0, learn=True).state_dict()

    torch.testing.assert_close(learned(True), learned(False))


def test_a_priors_kernel_changes_nothing_that_another_thread_sees():
    pause = Interrupted()

    class Paused(gpytorch.kernels.RBFKernel):
        def forward(self, x1, x2, **params):
            return super().forward(pause(x1), x2, **params)

    def shared_state():
        flags = gpytorch.settings.trace_mode, gpytorch.settings.lazily_evaluate_kernels
        return [flag.on() for flag in flags], term.active_dims.tolist()

    term = Paused(active_dims=[0])
    prior = sp.StructuredPrior(sp.hankel((3, 3)), kernel=term + gpytorch.kernels.MaternKernel())
    pause.waiting.append(shared_state)
    prior.sample()
    assert pause.results == [([False, True], [0])]


@pytest.mark.parametrize(
    "build",
    [
        lambda **dims: sp.StructuredKernel(sp.StructuredPrior(sp.hankel((2,))), **dims),
        lambda **dims: sp.StructuredPolynomialKernel(sp.hankel((3, 3)), **dims),
        lambda **dims: sp.InvariantKernel(gpytorch.kernels.RBFKernel(), [[1, 0]], **dims),
    ],
)
def test_a_kernel_is_evaluated_with_no_global_setting(build, no_global_settings):
    x, kernel = torch.randn(5, 3), gpytorch.kernels.ScaleKernel(build(active_dims=[2, 0]))
    expected = kernel.outputscale * build()(x[:, [2, 0]]).to_dense()
    torch.testing.assert_close(kernel(x).to_dense(), expected)


@pytest.mark.parametrize("transformed", [False, True])
def test_a_gp_predicts_while_it_predicts(transformed, no_global_settings):
    x, new, pause = torch.randn(30, 9), torch.randn(4, 9), Interrupted()
    prior = sp.StructuredPrior(sp.hankel((3, 3)), kernel=gpytorch.kernels.RBFKernel())
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    model = sp.StructuredGP(x, x.sum(1), likelihood, prior, pause).eval()

    def moments(points):
        prediction = model(points)
        assert likelihood(prediction).log_prob(points[:, 0]).isfinite()
        return torch.stack([prediction.mean, prediction.variance])

    pause.waiting.append(lambda: moments(new))
    first = torch.func.vjp(moments, new)[0] if transformed else moments(new)
    expected = prior.condition(x, x.sum(1), likelihood.noise.item()).predict(new)
    for found in first, *pause.results:
        torch.testing.assert_close(found, torch.stack([expected.mean, expected.variance]))
    assert len(pause.results) == 1


@pytest.mark.parametrize("solver", ["cholesky", "qr", "dual", "sparse", "iterative"])
def test_one_posterior_answers_several_threads(solver):
    observed = np.random.default_rng(0).normal(size=(14, 14))
    observed[::3, ::2] = np.nan

    def posterior():
        prior = sp.StructuredPrior(sp.unstructured(observed.shape), base_covariance=sp.Smooth())
        return sp.complete(observed, prior, 0.1, solver=solver)

    def answers(found):
        return found.mean, found.variance, found.sample(2, torch.Generator().manual_seed(0))

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(answers, [posterior()] * 3))
    torch.testing.assert_close(together, [answers(posterior())] * 3)


@pytest.fixture
def factor_threads(monkeypatch):
    """For each of SciPy's factors that has been freed: the threads that made it and freed it."""
    splu, freed = scipy.sparse.linalg.splu, []

    class Watched:
        def __init__(self, matrix, **options):
            self.lu, self.maker = splu(matrix, **options), threading.current_thread()

        def __getattr__(self, name):
            return getattr(self.lu, name)

        def __del__(self):
            freed.append((self.maker, threading.current_thread()))

    monkeypatch.setattr(scipy.sparse.linalg, "splu", Watched)
    return freed


def factor():
    return LU(2 * scipy.sparse.eye_array(3, format="csc"))


@pytest.mark.parametrize("made_in_main", [False, True])
@pytest.mark.parametrize("dropped_in_main", [False, True])
def test_a_factor_is_freed_by_the_thread_that_made_it(
    made_in_main, dropped_in_main, factor_threads
):
    def make():
        return factor() if made_in_main else in_a_thread(factor)

    held = [make()]
    assert held[0].solve(np.ones(3)).tolist() == [0.5] * 3
    held.clear() if dropped_in_main else in_a_thread(held.clear)
    gc.collect()
    held.append(make())  # which is when it is freed at the latest
    ((maker, freer),) = factor_threads
    assert maker is freer


def test_workers_that_come_and_go_leave_no_more_threads_than_one():
    held = [in_a_thread(factor)]
    count = threading.active_count()
    held += [in_a_thread(factor) for _ in range(5)]
    assert threading.active_count() == count


def test_a_worker_is_told_that_a_matrix_is_singular():
    with pytest.raises(torch.linalg.LinAlgError):
        in_a_thread(lambda: LU(scipy.sparse.csc_array(np.ones((2, 2)))))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_factorises_in_its_own_workers():
    inherited = in_a_thread(factor)
    if not (child := os.fork()):
        solved = []
        try:
            worker = threading.Thread(target=lambda: solved.extend(factor().solve(np.ones(3))))
            worker.start()
            worker.join(30)  # it would wait for ever on a thread of the parent
            solved.extend(inherited.solve(np.ones(3)))
        finally:
            os._exit(solved != [0.5] * 6)
    assert os.waitpid(child, 0)[1] == 0
