"""Badly scaled problems, where a tolerance or a subtraction can silently lose the answer."""

import math

import pytest
import torch

import torch_structprior as sp
from tests.oracle import close, randn

DIRECT = ["auto", "cholesky", "qr", "dual"]


def free(size, *arguments, **keywords):
    return sp.StructuredPrior(sp.unstructured((size,)), *arguments, **keywords)


@pytest.mark.parametrize("solver", DIRECT)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_rows_count_whatever_their_length(solver, dtype):
    design = torch.tensor([1e8, 1e-8], dtype=dtype).diag()
    y = design @ torch.tensor([1, 2], dtype=dtype)
    post = free(2).condition(design, y, 0.0, solver)
    close(post.mean, [1, 2], 1e-6)
    close(post.log_evidence, -2.5 - math.log(2 * math.pi), 1e-6)
    close(free(2).condition(design, y, [1e16, 0], solver).mean, [0.5, 2], 1e-6)


@pytest.mark.parametrize("solver", DIRECT)
def test_a_large_value_hides_no_contradiction(solver):
    for design in (sp.Entries([[0], [0], [1]]), torch.eye(2)[[0, 0, 1]]):
        with pytest.raises(ValueError, match="contradict"):
            free(2).condition(design, torch.tensor([1, 2, 1e5]), 0.0, solver)
        with pytest.raises(ValueError, match="contradict"):
            free(2).condition(design, [1, 2, 1e12], [0, 0, 1], solver)
    with pytest.raises(ValueError, match="conflict"):
        sp.constrained((2,), torch.eye(2)[[0, 0, 1]], torch.tensor([1, 2, 1e5]))


def test_exact_float32_outer_products():
    design, y = sp.OuterProducts([torch.randn(20, 101) for _ in range(10)]), torch.randn(20)
    post = sp.StructuredPrior(sp.hankel((101,) * 10)).condition(design, y, 0.0)
    close(post.predict(design).mean, y, 1e-5)


@pytest.mark.parametrize("solver", ["auto", "dual"])
def test_leave_one_out_with_tiny_noise(solver):
    prior = sp.StructuredPrior(sp.hankel((3, 3)))
    for _ in range(30):
        design, y = randn(3, 9), randn(3)
        expected = prior.condition(design[1:], y[1:], 1e-10).predict(design[:1]).mean[0]
        close(prior.condition(design, y, 1e-10, solver).leave_one_out(design, y)[0], expected, 1e-7)


def test_sampling_where_nothing_is_left_to_vary():
    design, y = randn(3, 9), randn(3)
    post = sp.StructuredPrior(sp.hankel((3, 3))).condition(design, y, 0.0, "dual")
    close(post.predict(design).sample(), y, 1e-6)


def test_variances_far_below_the_prior():
    post = free(3, 1e12).condition(0.7 * torch.eye(3, dtype=torch.float64)[:2], [1, 2], 1e-4)
    close(post.variance[:2] * 0.49e4, [1, 1], 1e-8)


def test_diagonal_matrices_of_unequal_scales():
    scales = torch.tensor([1e7, 1, 0])
    close(free(3).condition(torch.eye(3), torch.ones(3), scales.diag()).variance, [1, 0.5, 0], 1e-6)
    close(free(3, latent_covariance=scales.diag()).variance, scales, 1e-6)


def test_one_precise_row_leaves_the_others_determined():
    prior = sp.StructuredPrior(sp.symmetric((2, 2)), slack=math.inf)
    post = prior.condition(torch.eye(4), torch.tensor([1.0, 2, 5, 4]), [1e-14, 1, 1, 1])
    close(post.mean, [[1, 0.25], [3.25, 2]], 1e-6)


def test_integer_constraints_in_float32_are_exact():
    difference = torch.eye(300).diff(dim=0)
    assert sp.eigenvector((300,), difference.T @ difference, 0.0).rank == 1
    assert sp.constrained((300,), torch.eye(300).diff(n=3, dim=0)).rank == 3


def test_few_entries_leave_the_others_uncertain():
    observed = torch.full((4, 4), math.nan)
    observed[1, 1] = 3.0
    assert sp.complete(observed, sp.hankel((4, 4)), [[1.0] * 4] * 4).stddev[0, 0] > 1


def test_values_seen_once_get_a_warning():
    with pytest.warns(UserWarning, match="pass the noise"):
        sp.complete(
            randn(4, 4).masked_fill(torch.ones(4, 4).tril(-1).bool(), math.nan),
            sp.symmetric((4, 4)),
        )


def test_a_useless_row_does_not_set_the_scale():
    design, y, noise = randn(30, 5), randn(30), torch.ones(30, dtype=torch.float64)
    y += design @ (3 * randn(5))
    y[0], noise[0] = 1e12, 1e24
    one, other = free(5), free(5)
    sp.maximize_evidence(one, design, y, noise)
    sp.maximize_evidence(other, design[1:], y[1:], noise[1:])
    close(one.outputscale, other.outputscale, 1e-4)
