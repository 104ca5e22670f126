import functools
import operator
import weakref

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_structprior as sp
from tests import oracle
from tests.oracle import Case, check_structure, close

NAMES = ["hankel", "toeplitz", "circulant", "centrosymmetric", "triangular", "unstructured"]


@settings(max_examples=200)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple), st.integers(0, 10**6))
def test_random_intersections(shape, seed):
    random = np.random.default_rng(seed)
    shape = (shape[0],) * len(shape) if seed % 2 else shape
    names = NAMES + ["symmetric", "skew_symmetric", "cyclic_symmetric"] * (seed % 2)
    cases = [oracle.named(name, shape) for name in random.choice(names, random.integers(3))]
    # A common member keeps the constraints consistent.
    A = np.vstack([oracle.ties(shape), *(case.A for case in cases)])
    member = Case(None, A, None).projector @ random.normal(size=A.shape[1])
    member = np.where(abs(member) < 1e-12, 0, member).reshape(shape)
    for kind in random.integers(3, size=random.integers(0 if cases else 1, 4)):
        if kind == 0:
            dims = random.permutation(len(shape))[: random.integers(len(shape)) + 1]
            cases.append(oracle.summed(member, tuple(dims.tolist())))
        elif kind == 1:
            cases.append(oracle.fixed(member, random.random(shape) < 0.2))
        else:
            rows = random.normal(size=(random.integers(1, member.size + 2), member.size))
            cases.append(oracle.general(member, rows))
    shuffled = [cases[i] for i in random.permutation(len(cases))]
    check_structure(functools.reduce(operator.and_, shuffled))


@given(st.integers(0, 10**6), st.sampled_from(["dense", "scipy", "torch", "blocks"]))
def test_redundant_and_badly_scaled_rows(seed, form):
    random = np.random.default_rng(seed)
    A, member = random.normal(size=(random.integers(1, 12), 12)), random.normal(size=12)
    rows = np.vstack([A, random.normal(size=(5, len(A))) @ A, np.zeros((1, 12))])
    rows = random.permutation(rows) * 10.0 ** random.choice([-8, 0, 8], (len(rows), 1))
    b = rows @ member
    arguments = {
        "dense": (rows, b),
        "scipy": (scipy.sparse.csr_array(rows), b),
        "torch": (torch.tensor(rows).to_sparse(), torch.tensor(b)),
        "blocks": (iter(np.array_split(rows, 5)), iter(np.array_split(b, 5))),
    }[form]
    check_structure(Case(sp.constrained((3, 4), *arguments), A, A @ member))


def test_blocks_are_not_held_together():
    alive = []

    def blocks():
        for _ in range(6):
            assert sum(reference() is not None for reference in alive) <= 2
            block = torch.randn(2, 30, dtype=torch.float64)
            alive.append(weakref.ref(block))
            yield block

    assert sp.constrained((30,), blocks()).rank == 18


def test_float32_redundancy_is_recognised():
    A = torch.randn(3, 20)
    assert sp.constrained((4, 5), torch.cat([A, torch.randn(4, 3) @ A])).rank == 17
    table = torch.rand(30, 40)
    both = sp.known_sums((30, 40), 0, table.sum(0)) & sp.known_sums((30, 40), 1, table.sum(1))
    assert both.rank == 29 * 39 and both.contains(table)


def test_few_constraints_keep_only_the_complement():
    s = sp.constrained((100, 100), torch.randn(3, 10_000), torch.ones(3))
    assert sum(tensor.numel() for tensor in s.state_dict().values()) < 15 * 10_000  # A too, as COO


def test_eigenvector():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    matrix = Q * [2, 2, 2, 1, -1, 5] @ Q.T
    found = np.linalg.eigvalsh(matrix)[3]
    check_structure(Case(sp.eigenvector((2, 3), matrix, found), Q[:, 3:].T, np.zeros(3)))
    assert sp.eigenvector((2, 3), matrix, 3.0).rank == 0
    assert sp.eigenvector((3,), scipy.sparse.diags_array([0.3, 0.1 + 0.2, 1]), 0.3).rank == 2


def test_closed_forms_stay_closed():
    shape = (300, 300)
    band = sp.symmetric(shape) & sp.toeplitz(shape) & sp.banded(shape, 2, 5)
    assert band.coordinates.tolist() == [[0, 0], [0, 1], [0, 2]]
    table = sp.known_sums(shape, 0) & sp.known_sums(shape, 1)
    assert table.rank == 299**2 and sum(t.numel() for t in table.buffers()) == 2
    regrouped = sp.toeplitz(shape) & sp.known_sums(shape, (0, 1)) & sp.banded(shape, 1, 1)
    assert regrouped.rank == 2


@pytest.mark.parametrize(
    ("build", "amount"),
    [
        (lambda: sp.constrained((2,), [[1, 0], [1, 0]], [0, 1]), "0.5"),
        (lambda: sp.constrained((2,), [[0, 0]], [3]), "3"),
        (lambda: sp.known_sums((2, 3), 0) & sp.known_sums((2, 3), 1), "1"),
        (lambda: sp.fixed_entries([True, False], 2) & sp.fixed_entries([True, True], 5), "3"),
        (lambda: sp.symmetric((2, 2)) & sp.fixed_entries(np.ones((2, 2)), [[0, 1], [3, 0]]), "2"),
        (lambda: sp.skew_symmetric((2, 2)) & sp.fixed_entries(np.eye(2), 4), "4"),
        (lambda: sp.skew_symmetric((3, 3)) & sp.known_sums((3, 3), (0, 1), 7), "7"),
    ],
)
def test_conflicts_say_by_how_much(build, amount):
    with pytest.raises(ValueError, match=f"conflict.* by {amount},"):
        build()


def test_operands_are_left_alone():
    s = sp.hankel((3, 3))
    (s & sp.known_sums((3, 3), (0, 1))).double(), sp.kron(s, s).double()
    assert s.dtype == torch.float32


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", oracle.GALLERY)
def test_samples_meet_the_constraints_and_the_covariance(name, dtype, device):
    case = oracle.gallery()[name]
    prior = sp.StructuredPrior(case.structure, 2.0).to(device, dtype)
    w = prior.sample((40_000,), torch.Generator().manual_seed(1)).flatten(1)
    assert w.dtype == dtype
    w = w.double().cpu().numpy()
    assert abs(w @ case.A.T - case.b).max(initial=0) < 200 * torch.finfo(dtype).eps
    close(np.cov(w.T), 2 * case.projector, 0.05)


def test_a_large_fixed_entry_leaves_no_rounding_in_a_small_one_that_equations_tie_to_it():
    units = torch.tensor([1e6 / 3, 1e2 / 7, 0.3, 1e-6 / 9, 1.0], dtype=torch.float64)
    chain = torch.eye(5, dtype=torch.float64).diff(dim=0)[:3]
    fixed = sp.fixed_entries(torch.arange(5) == 0, units)
    structure = sp.constrained((5,), chain / units) & fixed
    close(structure.offset / units, torch.tensor([1.0, 1, 1, 1, 0]))
