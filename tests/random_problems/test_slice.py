"""A quick slice of the seeds. `make test-random` runs any others."""

import pytest

from tests.random_problems.questions import examine
from torch_structprior.covariances import tightened

SLICES = [("small", range(first, first + 50)) for first in range(0, 250, 50)] + [("mid", range(3))]


@pytest.mark.parametrize(("size", "seeds"), SLICES, ids=str)
def test_random_problems(size, seeds):
    examinations = [examine(seed, size) for seed in seeds]
    assert not [examination.line() for examination in examinations if examination.failures]
    # The slice must not pass by skipping its questions.
    assert sum(each.counts["mean", "passed"] for each in examinations) > 0.6 * len(seeds)


def test_random_problems_as_if_their_beliefs_were_stiff(monkeypatch):
    taken = []
    monkeypatch.setattr(tightened, "WORST_CONDITION", 0)
    monkeypatch.setattr(tightened, "_TOLERABLE", 0)
    monkeypatch.setattr(tightened, "_pays", lambda *_: not taken.append(1))
    forced = {"structure": "sums,sparse_rows", "covariance": "base", "C": "smooth,walk,graph"}
    examinations = [examine(seed, forced=forced) for seed in range(20)]
    assert not [examination.line() for examination in examinations if examination.failures]
    assert len(taken) > 20


# Kinds of fault that the slice is too short to meet.
RARE = {
    "drift through a float32 function": 546736,
    "bounds on parts that cancel": 545943,
    "density of parts that cancel": 540465,
    "a fixed entry of an undetermined part": 835301,
    "a sum with nothing free": 547184,
    "an autoregression beside a constrained flat part": 702176,
    "normal equations in far-apart units, and then QR": 839794,
    "learning from rows that miss all that a flat belief leaves free": 843611,
    "learning beside a value that is flat by itself": 832824,
    "a flat direction in a float32 basis": 830390,
    "a bound against a small fixed entry with no variance": 836348,
    "the support of a singular covariance in far-apart units": 842854,
    "a part with nothing free beside undetermined ones": 902356,
    "two maxima in the slack, which alone is learned beside a flat belief": 919591,
    "repeated exact rows in large units beside small ones": 72018053,
    "weak singular noise beside a rounded singular prior, by the dual solver": 72017918,
    "a flat direction that the rows see only by its rounding error": 75003040,
    "nothing free, at a huge outputscale": 75014239,
    "learning a part that the rows do not see": 75010926,
    "small totals beside large ones in an offset": 75016172,
    "counts with no mode, in far-apart units": 75013578,
    "leaving out precise rows of a second batch, after the dual solver": 77010260,
    "a flat direction that misses an entry, in a numerical basis with slack": 79000127,
    "a covariate that the rows see only by the rounding of its basis": 78012408,
    "exact entries that repeat sums, on islands that mix units": 79000889,
    "a few precise rows under a steep smooth prior, by iteration": 78016891,
    "bounds on small tied entries beside large fixed ones": 78003970,
    "repeated exact rows under equations in far-apart units": 77019798,
    "a conflict on a small fixed entry": 77018571,
    "iteration along a flat direction of a sum that is hardly seen": 100001509,
    "variances at slack inf through a float32 function": 100013014,
    "exact entries that conflict with small fixed ones": 100008265,
    "own draws of the dual solver under ill-conditioned exact rows": 100016319,
    "an entry in which a small undetermined part cancels a large one": 120004163,
    "redundant float32 equations that fix all flat islands": 130015611,
    "a conflict with a flat belief that the equations fix, in small units": 100019521,
    "exact rows of zeros among many others": 135005730,
    "nearly dependent exact rows under a regular prior on float32 equations": 170101315,
    "a small conflict under an eigenvector's float32 equations and ties": 180010250,
    "singular noise on a sum that is flat throughout, in large units": 180015797,
    "variances of a wholly flat belief that the equations fix, in small units": 200004646,
    "exact rows that the structure fixes beside repeated ones, by the dual solver": 200007627,
    "learning beyond the digits of the Cholesky solver that was asked for": 200002607,
    "bounds on a sum that exact rows fix, after the dual solver": 200010382,
    "counts with no mode, where a float32 row repeats another": 210010869,
    "a noisy row that repeats an exact one beside an undetermined covariate": 220201346,
    "a sum whose error by iteration is above its estimate": 240019386,
    "a noisy row that the structure fixes, beside ill-conditioned exact ones": 243004667,
    "a maximum where two outputscales are large together": 243012889,
    "a small total before an intersection's large equations": 244011684,
    "learning from float32 rows that see the structure only by their rounding": 245014864,
    "counts that need no variance, beyond a dip in the evidence": 246200780,
    "a small contradiction of dense float32 equations in mixed units": 250006674,
    "two maxima of a flat prior, the higher between the steps of its search": 250007813,
    "a part that the flat direction of another hides": 252010738,
    "rows rebuilt from singular normal equations, under a flat prior": 253008567,
    "exact rows under a closed kernel that is 0": 253008715,
    "the dual solver under equations that leave nothing free": 254011572,
    "the sparse solver's mean where a sum leaves nothing free": 255013980,
    "a large fixed entry that equations tie to a small one": 261019973,
    "covariates beside a variance in the smallest entry alone": 264007965,
}
RARE_AT_MID_SIZE = {
    "exact rows beside what the normal equations leave undetermined": 143000062,
    "singular noise where float32 equations leave little of a walk": 180300136,
    "exact rows of zeros hide nothing from the dual solver": 200300109,
}


@pytest.mark.parametrize("kind", RARE | RARE_AT_MID_SIZE)
def test_rare_problems(kind):
    examination = examine(RARE[kind]) if kind in RARE else examine(RARE_AT_MID_SIZE[kind], "mid")
    assert not examination.failures and examination.counts["condition", "passed"]


# These are asked one question, since the others take a solve each.
RARE_IN_ITERATION = {
    "the data leave far more variance than guessed": (160300114, "mean"),
    "the residual hides most of the error": (256400023, "mean"),
    "float32 equations leak into what is undetermined": (256400159, "complete"),
}


@pytest.mark.parametrize("kind", RARE_IN_ITERATION)
def test_rare_problems_of_iteration_with_flat_directions(kind):
    seed, question = RARE_IN_ITERATION[kind]
    examination = examine(seed, "mid", {"only": question})
    assert not examination.failures and examination.counts[question, "passed"]


# The same for seeds that show their fault only with some choices forced, and what must pass.
RARE_IF_FORCED = {
    "a direction shared with a part that shares another, in unequal units": (
        265601892,
        "parts",
        "theme=sum_in_own_units",
    ),
    "a float32 function that hardly sees a flat direction": (
        163000506,
        "mean",
        "theme=flat,sum,None slack=inf,none solver=iterative noise=scalar,variances dtype=float32 "
        "design=function,any_dtype_function",
    ),
    "exact rows on a sum whose pins take all that a part leaves free": (
        201000277,
        "condition",
        "solver=dual solver2=dual noise=zero,some_zero,singular,low_rank_zeros",
    ),
}


@pytest.mark.parametrize("kind", RARE_IF_FORCED)
def test_rare_problems_with_forced_choices(kind):
    seed, question, settings = RARE_IF_FORCED[kind]
    examination = examine(seed, forced=dict(setting.split("=") for setting in settings.split()))
    assert not examination.failures and examination.counts[question, "passed"]
