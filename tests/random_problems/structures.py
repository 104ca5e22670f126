"""Random structures, with their equations written from the manual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import and_

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch

import torch_structprior as sp
from tests import oracle
from tests.random_problems.choices import Option, quarters, sparse_rows, with_degenerate_rows
from tests.random_problems.gaussian import Split, cleaned


@dataclass
class Part:
    """`A w = A member`. `build(member, entry_units, units)` states that to the library."""

    A: np.ndarray
    build: Callable
    ties: bool = False  # it only ties and fixes entries
    affine: bool = False  # it can hold any member, and not only those with A w = 0
    any_units: bool = False  # entries that share an equation may differ in their units


def named(name, arguments=lambda random, shape: ()):
    def draw(choices, feature, shape):
        given = arguments(choices.stream(feature), shape)
        A = oracle.constraints(name, shape, *given)
        return Part(A, lambda *_: getattr(sp, name)(shape, *given), ties=True)

    return draw


def some_modes(random, shape, least):
    count = random.integers(least, len(shape) + 1)
    return tuple(sorted(random.permutation(len(shape))[:count].tolist()))


def tied(choices, feature, shape):
    size = math.prod(shape)
    random = choices.stream(feature)
    labels = random.integers(random.integers(1, 2 * size), size=size)
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    A = np.eye(size) - np.eye(size)[first[group]]
    return Part(A[A.any(1)], lambda *_: sp.tied(labels.reshape(shape)), ties=True)


def short_cycles(random, size):
    order, permutation = random.permutation(size), np.arange(size)
    for cycle in np.array_split(order, random.integers(size // 4 + 1, size + 1)):
        permutation[cycle] = np.roll(cycle, 1)
    return permutation


def invariant(choices, feature, shape):
    random, eye = choices.stream(feature), np.eye(math.prod(shape))
    permutations = [short_cycles(random, len(eye)) for _ in range(random.integers(1, 3))]
    skew = bool(random.random() < 0.3)
    A = np.vstack([eye[p] + (eye if skew else -eye) for p in permutations])
    return Part(A, lambda *_: sp.invariant(shape, *permutations, skew=skew), ties=True)


def eigenvector(choices, feature, shape):
    random, eye = choices.stream(feature), np.eye(math.prod(shape))
    value = float(random.choice([1, -1, 0.5]))
    if random.random() < 0.5:
        matrix = eye[short_cycles(random, len(eye))]
    else:
        rows = sparse_rows(random, random.integers(1, len(eye) // 2 + 2), len(eye))
        matrix = value * eye + sparse_rows(random, len(rows), len(eye)).T @ rows
    sparse = random.random() < 0.5

    def build(member, entry_units, units):
        unit = float(units.of("equations", 1, feature)[0])
        stated = (units.sparse if sparse else units.array)(unit * matrix)
        return sp.eigenvector(shape, stated, unit * value)

    return Part(matrix - value * eye, build)


def fixed_entries(choices, feature, shape, share=None):
    random = choices.stream(feature)
    mask = random.random(shape) < (share or random.uniform(0.1, 0.6))

    def build(member, entry_units, units):
        return sp.fixed_entries(mask, units.array((member * entry_units).reshape(shape)))

    return Part(np.eye(mask.size)[mask.ravel()], build, ties=True, affine=True)


def known_sums(choices, feature, shape, unknown=0.0):
    dims = some_modes(choices.stream(feature), shape, 1)
    if len(dims) > 1 and choices.chance(f"{feature} margins", 0.6):
        dims = dims[1:]
    rows = oracle.sums(shape, dims)
    known = choices.stream(f"{feature} known").random(len(rows)) >= unknown

    def build(member, entry_units, units):
        total = cleaned(member.reshape(shape).sum(dims)) * entry_units.reshape(shape).max(dims)
        return sp.known_sums(
            shape, dims, units.array(np.where(known.reshape(total.shape), total, np.nan))
        )

    return Part(rows[known], build, affine=True)


def constrained(choices, feature, shape, form, share=None):
    random, size = choices.stream(feature), math.prod(shape)
    count = math.ceil(size * (share or random.uniform(0.01, 0.6)))
    if form == "sparse" or (share is None and random.random() < 0.3):
        A = sparse_rows(random, count, size)
    else:
        A = quarters(random, count, size) / 2 ** (size.bit_length() // 2 - 1)
    if random.random() < 0.5:
        A = with_degenerate_rows(random, np.vstack([A, A[:2]]))

    def build(member, entry_units, units):
        own = units.of("equations", len(A), feature)
        rows, b = own[:, None] * A / entry_units, units.array(own * cleaned(A @ member))
        if form == "blocks":
            half = (len(A) + 1) // 2
            blocks = [slice(start, start + half) for start in range(0, len(A), half)]
            return sp.constrained(
                shape, (units.array(rows[i]) for i in blocks), (b[i] for i in blocks)
            )
        return sp.constrained(shape, (units.sparse if form == "sparse" else units.array)(rows), b)

    return Part(A, build, affine=True, any_units=True)


class Spanned(sp.Structure):
    """A user's own structure, as the manual shows one."""

    def __init__(self, shape, V):
        super().__init__(shape)
        self.rank = V.shape[1]
        self.V = torch.tensor(V)

    def expand_flat(self, z):
        return z @ self.V.T.to(z)

    def reduce_flat(self, w):
        return w @ self.V.to(w)


def constant(choices, feature, shape):
    dims = [d for d in range(len(shape)) if choices.chance(f"{feature} {d}", 0.5)] or [0]
    unit = np.eye(math.prod(shape)).reshape(*shape, -1)
    A = np.vstack([np.diff(unit, axis=d).reshape(-1, math.prod(shape)) for d in dims])
    return Part(A, lambda *_: sp.constant(shape, dims), ties=True)


def subclass(choices, feature, shape):
    random, size = choices.stream(feature), math.prod(shape)
    A = quarters(random, int(random.integers(size)), size) / 2 ** (size.bit_length() // 2)
    return Part(A, lambda *_: Spanned(shape, Split(A).null.copy()))


def kron(choices, feature, shape):
    cut = len(shape) // 2 + int(choices.stream(feature).integers(len(shape) % 2 + 1))
    s, t = (
        draw_part(choices, f"{feature}.{side}", modes)
        for side, modes in (("left", shape[:cut]), ("right", shape[cut:]))
    )
    m, n = s.A.shape[1], t.A.shape[1]

    def build(member, entry_units, units):
        return sp.kron(*(p.build(np.zeros(k), np.ones(k), units) for p, k in ((s, m), (t, n))))

    A = np.vstack([np.kron(s.A, np.eye(n)), np.kron(np.eye(m), t.A)])
    return Part(A, build, ties=s.ties and t.ties)


def has_modes(shape):
    return len(shape) > 1


def is_cube(shape):
    return len(shape) > 1 and len(set(shape)) == 1


STRUCTURES = {
    "unstructured": Option(3, named("unstructured")),
    "hankel": Option(2, named("hankel"), has_modes),
    "toeplitz": Option(2, named("toeplitz"), has_modes),
    "circulant": Option(1.5, named("circulant"), is_cube),
    "symmetric": Option(2, named("symmetric", lambda r, s: (some_modes(r, s, 2),)), is_cube),
    "skew": Option(2, named("skew_symmetric", lambda r, s: (some_modes(r, s, 2),)), is_cube),
    "cyclic": Option(1.5, named("cyclic_symmetric"), is_cube),
    "centrosymmetric": Option(1, named("centrosymmetric")),
    "triangular": Option(1.5, named("triangular", lambda r, s: (r.random() < 0.5,)), has_modes),
    "banded": Option(
        1, named("banded", lambda r, s: r.integers(max(s), size=2).tolist()), has_modes
    ),
    "constant": Option(1, constant),
    "tied": Option(1, tied),
    "invariant": Option(1, invariant),
    "eigenvector": Option(1, eigenvector),
    "fixed": Option(2, fixed_entries),
    "sums": Option(4, known_sums),
    "some_sums": Option(1, partial(known_sums, unknown=0.3)),
    "dense_rows": Option(2, partial(constrained, form="dense")),
    "sparse_rows": Option(4, partial(constrained, form="sparse")),
    "block_rows": Option(0.5, partial(constrained, form="blocks")),
    "kron": Option(2, kron, has_modes),
    "subclass": Option(0.4, subclass),
    "all_fixed": Option(0.2, partial(fixed_entries, share=1)),
    "all_rows": Option(0.4, partial(constrained, form="dense", share=1.2)),
}

# For each size and number of modes, the least and the greatest length of a mode.
LENGTHS = {
    "small": {1: (1, 12), 2: (2, 6), 3: (2, 3), 4: (2, 2)},
    "mid": {1: (400, 730), 2: (20, 27), 3: (8, 9), 4: (5, 5)},
}


def draw_part(choices, feature, shape):
    return choices.pick(feature, STRUCTURES, shape)(choices, feature, shape)


def draw_shape(choices, size):
    random = choices.stream("shape")
    modes = random.choice([1, 2, 3, 4], p=[0.17, 0.65, 0.13, 0.05])
    least, greatest = LENGTHS[size][modes]
    lengths = random.integers(least, greatest + 1, modes).tolist()
    if size == "small" and random.random() < 0.05:
        lengths[-1] = 1
    choices.made["shape"] = tuple(lengths[:1] * modes if random.random() < 0.6 else lengths)
    return choices.made["shape"]


class Structure:
    """An intersection of one to three parts, with a member and a unit for each entry."""

    def __init__(self, choices, units, size):
        self.units, self.shape = units, draw_shape(choices, size)
        self.size = math.prod(self.shape)
        random = choices.stream("structure")
        names = ["structure", "and", "and2"][: choices.among("parts", {1: 7, 2: 4, 3: 1})]
        self.parts = [draw_part(choices, name, self.shape) for name in names]
        self.ties = all(part.ties for part in self.parts)
        self.A = self._rows(self.parts)
        self.split = Split(self.A)
        self.member = np.zeros(self.size)
        if random.random() < 0.7:
            linear = [part for part in self.parts if not part.affine]
            same = len(linear) == len(self.parts)
            V = (self.split if same else Split(self._rows(linear))).null
            self.member = cleaned(V @ (V.T @ quarters(random, self.size)))
        self.offset = cleaned(self.split.right @ (self.split.right.T @ self.member))
        self.entry_units = self._entry_units()

    def _rows(self, parts):
        A = np.vstack([np.zeros((0, self.size)), *(part.A for part in parts)])
        return A[A.any(1)]

    def _entry_units(self):
        """Entries that are tied or summed share a unit."""
        if "entries" not in self.units.separate:
            return self.units.of("entries", self.size)
        count, group = scipy.sparse.csgraph.connected_components(self._links())
        return self.units.of("entries", count)[group]

    def _links(self):
        linked = scipy.sparse.csr_array(self._rows(p for p in self.parts if not p.any_units) != 0)
        return linked.T @ linked

    def admits(self, entry_units):
        one, other = self._links().nonzero()
        return np.array_equal(entry_units[one], entry_units[other])

    def build(self):
        return reduce(
            and_, (p.build(self.member, self.entry_units, self.units) for p in self.parts)
        )
