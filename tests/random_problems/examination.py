"""Asks questions, judges the answers, and keeps the counts."""

import collections
import contextlib
import traceback
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from tests.random_problems.gaussian import Undecided

# The error that is allowed for each unit of the oracle's condition number. float64 leaves half of
# its digits to solvers that square that number; float32 inputs are rounded, and a few errors add.
ACCURACY = {torch.float64: 1e-9, torch.float32: 8 * 2.0**-23}
# Conjugate gradients stop at this residual of equations that have the squared condition number,
# and the manual allows an error 10⁴ times as large.
RESIDUAL = 1e-10
# By the manual, a small right side or an entry with no variance may miss by this share of others.
CANCELLED = {torch.float64: 2e-12, torch.float32: 32 * 2.0**-23}
# A comparison that must allow more than this says nothing.
LOOSEST = 0.03
# The warnings that the manual promises. The answer is judged all the same.
DOCUMENTED = (
    ".*(products with the design are rounded to (1e-07|6e-08)|their labels first occur"
    r"|solver='(cholesky|dual)' met a condition number of \de\+1[234])"
)


class Wrong(AssertionError):
    pass


class Inapplicable(Exception):
    """The question makes no sense for this problem, and is not counted."""


class Refused(Exception):
    """The library declined, as the manual says it may."""


@dataclass
class Examination:
    seed: int
    features: str = ""
    counts: collections.Counter = field(default_factory=collections.Counter)
    failures: list = field(default_factory=list)  # of (question, summary, traceback)

    @contextlib.contextmanager
    def asking(self, question):
        """Records what the block raises or warns, and goes on."""
        outcome = "passed"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", category=DeprecationWarning)
            warnings.filterwarnings("ignore", ".*torch.jit.script")
            warnings.filterwarnings("ignore", DOCUMENTED)
            try:
                yield
                if caught:
                    raise Wrong(f"warns {caught[0].category.__name__}: {caught[0].message}")
            except Undecided:
                outcome = "skipped"
            except Inapplicable:
                return
            except Refused:
                outcome = "refused"
            except Exception as error:
                outcome = "failed"
                self.failures.append((question, _summary(error), traceback.format_exc()))
        self.counts[question, outcome] += 1

    def line(self):
        question, summary, _ = self.failures[0]
        others = ", ".join(failure[0] for failure in self.failures[1:])
        also = f" (also {others})" if others else ""
        return f"{self.seed} | {question}: {summary}{also} | {self.features}"


def _summary(error):
    text = " ".join(str(error).split())[:160]
    if isinstance(error, Wrong):
        return text
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if "torch_structprior" in Path(frame.filename).parts[-3:]]
    frame = (ours or frames)[-1]
    place = "/".join(Path(frame.filename).parts[-2:])
    return f"{type(error).__name__} at {place}:{frame.lineno}: {text}"


def numbers(tensor):
    return tensor.detach().double().numpy()


def tolerance(dtype, condition, iterative=False):
    allowed = ACCURACY[dtype] * condition + iterative * RESIDUAL * max(condition**2, 1e4)
    if allowed > LOOSEST:
        raise Undecided("the problem is too ill-conditioned for its dtype")
    return allowed


def agree(found, expected, allowed, scale=None):
    """At unit scale. By default the error is relative to the largest value, if that passes 1."""
    found, expected = np.asarray(found), np.asarray(expected)
    require(found.shape == expected.shape, f"has shape {found.shape}, not {expected.shape}")
    finite = np.isfinite(expected)
    same = np.array_equal(found[~finite], expected[~finite]) and np.isfinite(found[finite]).all()
    if not same:
        at = np.flatnonzero(np.where(finite, ~np.isfinite(found), found != expected))[0]
        raise Wrong(f"is {found.flat[at]:.3g}, not {expected.flat[at]:.3g}")
    allowed = allowed * (scale or np.abs(expected[finite]).max(initial=1.0))
    error = np.abs(found[finite] - expected[finite]).max(initial=0.0)
    require(error <= allowed, f"is off by {error:.1e}, where {allowed:.0e} is allowed")


def require(condition, complaint):
    if not condition:
        raise Wrong(complaint)


def must_raise(call, complaint, naming=""):
    try:
        call()
    except ValueError as error:
        return require(naming in str(error), f"is refused with no word of {naming}: {error}")
    raise Wrong(complaint)
