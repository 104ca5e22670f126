"""The questions that only a prior and its structure answer."""

import numpy as np
import torch

import torch_structprior as sp
from tests.random_problems import covariances
from tests.random_problems.examination import CANCELLED, agree, must_raise, numbers, require
from tests.random_problems.gaussian import Undecided


def structure(pair, random):
    """Its rank and members. Its metric too, where the entries share one unit."""
    drawn, found, d = pair.problem.structure, pair.found.structure, pair.units
    V, allowed = drawn.split.null, pair.allowed()
    require(found.rank == V.shape[1], f"has rank {found.rank}, not {V.shape[1]}")
    step = random.normal(size=drawn.size)
    member = drawn.offset + V @ (V.T @ step)
    if np.ptp(d):
        off = drawn.split.right.T @ (pair.entries(found.offset)[0] - drawn.offset)
        return agree(off, 0 * off, allowed, np.abs(numbers(found.offset).ravel() / d).max() + 1)
    agree(pair.entries(found.offset)[0], drawn.offset, allowed)
    agree(pair.entries(found.project(pair.stated(step[None])))[0], member, allowed)
    basis = numbers(found.basis(torch.float64).to_dense())
    return agree(basis @ basis.T, V @ V.T, allowed)


def conflicting_equation(pair, random):
    """One more equation, which the others imply but for its right side, must be an error."""
    drawn, units = pair.problem.structure, pair.problem.units
    row = drawn.A[random.integers(len(drawn.A))]
    unit = units.of("equations", 1, "conflict")
    gap = pair.conflict(random) * np.abs(row).sum()
    if gap < CANCELLED[units.dtype] * np.abs(row / pair.units).sum() * pair.units.max():
        raise Undecided("entries as large as the others, which cancel, would leave this gap")
    A, b = unit[:, None] * row / pair.units, unit * (row @ drawn.member + gap)
    A = (units.sparse if random.random() < 0.5 else units.array)(A)
    must_raise(
        lambda: (drawn.build() & sp.constrained(drawn.shape, A, units.array(b))).offset,
        "is accepted",
    )


def flat_noise(pair, random):
    batch = pair.problem.batches[0]
    form = (covariances.walk, covariances.graph)[random.integers(2)](random, batch.y.shape[1:])
    design, y, _ = batch.arguments()
    noise = form.build(pair.problem.units, batch.design.row_units)
    must_raise(lambda: pair.found.condition(design, y, noise), "is accepted", naming="noise")


QUESTIONS = [
    (structure, 0.4, lambda pair: True),
    (conflicting_equation, 0.2, lambda pair: len(pair.problem.structure.A) > 0),
    (flat_noise, 0.04, lambda pair: pair.problem.size == "small"),
]
