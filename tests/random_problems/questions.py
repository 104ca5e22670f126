"""Puts the questions to the problem of a seed."""

import torch

from tests.random_problems import (
    distribution,
    gradients,
    learning,
    likelihoods,
    posterior,
    prior_questions,
    sums,
)
from tests.random_problems.choices import Choices
from tests.random_problems.distribution import Pair
from tests.random_problems.examination import Examination, Inapplicable, must_raise
from tests.random_problems.problem import Problem

# The prior's questions are put on this part of their usual share of the seeds.
PRIOR_SHARE = 0.5
# These take the iterative solver hundreds of solves at mid size, so fewer seeds ask them.
MANY_SOLVES = {"variance": 0.3, "leave_one_out": 0.3}
PRIOR_QUESTIONS = distribution.QUESTIONS + prior_questions.QUESTIONS + likelihoods.QUESTIONS
POSTERIOR_QUESTIONS = distribution.QUESTIONS + posterior.QUESTIONS


def _ask(examination, pair, questions, prefix="", part=1.0):
    choices = pair.problem.choices
    for question, share, applies in questions:
        name = prefix + question.__name__
        if choices.forced.get("only", name) != name:
            continue
        if pair.iterative and pair.problem.size == "mid":
            share *= MANY_SOLVES.get(name, 1)
        if choices.chance(f"ask {name}", share * part) or choices.forced.get("ask") == name:
            with examination.asking(name):
                if not applies(pair):
                    raise Inapplicable
                question(pair, choices.stream(name))


def _examine(examination, choices, size):
    problem = prior = pair = None
    with examination.asking("draw"):
        problem = Problem(choices, size)
    if problem is None:
        return
    if problem.before is None:
        with examination.asking("prior.contradiction"):
            problem.prior.require_plain_conflict()
            must_raise(lambda: problem.prior.build().mean, "is accepted")
        return
    with examination.asking("prior"):
        prior = problem.prior.build()
    if prior is None:
        return
    _ask(
        examination,
        Pair(problem, prior, problem.before),
        PRIOR_QUESTIONS,
        "prior.",
        PRIOR_SHARE,
    )
    with examination.asking("condition"):
        expected = problem.expected()
        batch_shape = (problem.outputs,) if problem.outputs else ()
        Pair(problem, None, expected).allowed()
        found, ran = posterior.conditioned(problem, prior, [b.arguments() for b in problem.batches])
        choices.made["ran"] = ",".join(solver or "refused" for solver in ran)
        examination.counts["condition", "refused"] += ran.count(None)
        pair = Pair(problem, found, expected, batch_shape, "iterative" in ran)
    if pair is not None:
        own = sums.QUESTIONS if problem.is_sum else gradients.QUESTIONS + learning.QUESTIONS
        _ask(examination, pair, POSTERIOR_QUESTIONS + own)


def examine(seed, size="small", forced=()):
    examination, choices = Examination(seed), Choices(seed, forced)
    with torch.random.fork_rng(devices=[]), torch.set_grad_enabled(choices.chance("grad", 0.3)):
        torch.manual_seed(seed)
        _examine(examination, choices, size)
    examination.features = str(choices)
    return examination
