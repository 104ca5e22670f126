import copy
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_structprior as sp
from tests import oracle
from tests.oracle import check_structure, close, randn
from torch_structprior.structures.labelled import Labelled

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple)
ANY_SHAPE = ["unstructured", "hankel", "toeplitz", "circulant", "centrosymmetric", "triangular"]


@given(st.sampled_from(ANY_SHAPE), shapes)
def test_any_shape(name, shape):
    check_structure(oracle.named(name, shape))


@pytest.mark.parametrize("name", ["symmetric", "skew_symmetric", "cyclic_symmetric", *ANY_SHAPE])
@pytest.mark.parametrize("shape", [(1, 1), (3,), (5, 5), (3, 3, 3), (4, 4, 4), (2, 2, 2, 2)])
def test_cubes(name, shape):
    check_structure(oracle.named(name, shape))


@pytest.mark.parametrize(
    "arguments",
    [
        ("symmetric", (3, 2, 3), (0, 2)),
        ("skew_symmetric", (2, 3, 3), (1, 2)),
        ("circulant", (4, 6, 3)),
        ("circulant", (6, 4, 2, 2)),
        ("triangular", (3, 4, 3), True),
        ("banded", (5, 7), 1, 2),
        ("banded", (4, 3, 4), 0, 1),
    ],
)
def test_options(arguments):
    check_structure(oracle.named(*arguments))


@pytest.mark.parametrize("name", oracle.GALLERY)
def test_gallery(name):
    case = oracle.gallery()[name]
    check_structure(case)
    for twin in (copy.deepcopy(case.structure), pickle.loads(pickle.dumps(case.structure))):
        check_structure(
            case._replace(structure=twin.float())
        )  # a trip through float32 loses nothing


@given(st.integers(1, 9), st.integers(1, 3), st.booleans(), st.integers(0, 999))
def test_invariant(size, count, skew, seed):
    random = np.random.default_rng(seed)
    permutations = [random.permutation(size) for _ in range(count)]
    A = np.vstack([np.eye(size)[p] + (1 if skew else -1) * np.eye(size) for p in permutations])
    s = sp.invariant((size,), *permutations, skew=skew)
    check_structure(oracle.Case(s, A, np.zeros(len(A))))
    again = sp.invariant((size,), s.permutation(), skew=skew)
    close(again.projector(torch.float64).to_dense(), s.projector().to_dense())


def test_tied():
    labels = np.array([[7, -1, 7], [3, 3, -1]])
    same = labels.ravel()[:, None] == labels.ravel()
    check_structure(oracle.Case(sp.tied(labels), np.eye(6) - same / 2, np.zeros(6)))
    assert sp.tied(labels).coordinates.tolist() == [[0, 0], [0, 1], [1, 0]]


def test_samples_match_scipy():
    def draw(structure):
        return sp.StructuredPrior(structure).sample().numpy()

    W = draw(sp.hankel((4, 6)))
    assert (scipy.linalg.hankel(W[:, 0], W[-1]) == W).all()
    W = draw(sp.toeplitz((4, 6)))
    assert (scipy.linalg.toeplitz(W[:, 0], W[0]) == W).all()
    W = draw(sp.circulant((5, 5)))
    assert (scipy.linalg.circulant(W[:, 0]) == W).all()


def test_coordinates_name_the_values():
    assert sp.hankel((2, 3)).coordinates.tolist() == [[0], [1], [2], [3]]
    assert sp.toeplitz((2, 3)).coordinates.tolist() == [[-1], [0], [1], [2]]
    assert sp.circulant((3, 3)).coordinates.tolist() == [[0], [1], [2]]
    for s in (sp.symmetric((3, 3, 3)), sp.skew_symmetric((4, 4)), sp.triangular((3, 3))):
        first = s.expand(torch.eye(s.rank)).flatten(1).gt(0).int().argmax(1)
        assert s.coordinates.tolist() == np.stack(np.unravel_index(first, s.shape), 1).tolist()
    with pytest.raises(ValueError, match="no coordinates"):
        _ = sp.known_sums((2, 2), 0).coordinates


@pytest.mark.parametrize("name", ["hankel", "toeplitz", "circulant"])
@pytest.mark.parametrize(
    "shape", [(128, 128), (131, 131), (7, 2500), (2500, 7), (1, 20000), (190, 99)]
)
def test_strides_match_the_labelling(name, shape, device):
    s = getattr(sp, name)(shape)
    w, values = randn(2, s.size).to(device).requires_grad_(), randn(2, s.rank).to(device)
    close(s._sums(w), Labelled._sums(s, w))
    close(s._spread(values), Labelled._spread(s, values))
    close(s._spread(values[0]), Labelled._spread(s, values[0]))
    close(s.set_sizes(), Labelled.set_sizes(s))
    close(torch.autograd.grad(s._sums(w), w, values)[0], s._spread(values))


def test_named_structures_are_lazy():
    assert sp.hankel((101,) * 10).rank == 1001
    assert sp.symmetric((101,) * 10).rank == sp.triangular((101,) * 10).rank == math.comb(110, 10)
    assert sp.toeplitz((101,) * 11).rank == 101**11 - 100**11
    assert sp.kron(sp.hankel((101,) * 10), sp.circulant((7, 7))).rank == 7007
    assert sp.triangular((3, 3, 3)).rank == 27 - 17


@pytest.mark.parametrize("name", oracle.GALLERY)
def test_parametrization(name, device):
    s = oracle.gallery()[name].structure
    layer = torch.nn.Module()
    layer.weight = torch.nn.Parameter(torch.randn(s.shape))
    torch.nn.utils.parametrize.register_parametrization(layer, "weight", s)
    layer.to(device)
    target = torch.randn(s.shape, device=device)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.5)
    (layer.weight - target).square().sum().backward()
    optimizer.step()
    close(layer.weight, s.project(target), 1e-5)
    layer.weight = 2 * target
    close(layer.weight, s.project(2 * target), 1e-5)


def test_first_use_under_inference_mode_does_not_spoil_training():
    s = sp.hankel((3, 3))
    with torch.inference_mode():
        s(torch.ones(3, 3))
    assert torch.autograd.gradcheck(s, randn(3, 3).requires_grad_())


def test_loading_a_state_drops_what_was_derived():
    s, t = sp.tied([0, 0, 1]), sp.tied([0, 1, 1])
    s.project([1.0, 2.0, 4.0])
    s.load_state_dict(t.state_dict())
    close(s.project([1.0, 2.0, 4.0]), [1, 3, 3], 1e-6)
    with pytest.raises(RuntimeError, match="the state has rank 3"):
        s.load_state_dict(sp.tied([0, 1, 2]).state_dict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.hankel((3, 0)), "at least 1"),
        (lambda: sp.hankel((2.5, 3)), "integer"),
        (lambda: sp.hankel(()), "at least one mode"),
        (lambda: sp.symmetric((3, 4)), "equal size"),
        (lambda: sp.symmetric((3, 3), dims=(0, 2)), "2 modes"),
        (lambda: sp.banded((3, 3), -1, 0), "lower"),
        (lambda: sp.invariant((3,), [0, 0, 1]), "not a permutation"),
        (lambda: sp.invariant((2, 2), [0, 2, 1]), "4 entries"),
        (lambda: sp.hankel((3, 3)).project(torch.ones(3, 4)), r"\(3, 4\)"),
        (lambda: sp.hankel((3, 3)).expand(torch.ones(4)), "5 coordinates"),
        (lambda: sp.triangular((3, 3)).permutation(), "no permutation"),
        (lambda: sp.known_sums((3, 4), 0, [1, 2, 3]), "total has shape"),
        (lambda: sp.fixed_entries([True], math.nan), "NaN"),
        (lambda: sp.kron(sp.known_sums((2,), 0), sp.hankel((2, 2))), "offset"),
        (lambda: sp.hankel((2, 2)) & sp.hankel((4,)), "shapes differ"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
