"""A quick slice of the seeds. `make test-random` runs any others."""

import pytest

from tests.random_problems.questions import examine

SLICES = [("small", range(first, first + 50)) for first in range(0, 250, 50)] + [("mid", range(3))]


@pytest.mark.parametrize(("size", "seeds"), SLICES, ids=str)
def test_random_problems(size, seeds):
    examinations = [examine(seed, size) for seed in seeds]
    assert not [examination.line() for examination in examinations if examination.failures]
    # The slice must not pass by skipping its questions.
    assert sum(each.counts["mean", "passed"] for each in examinations) > 0.6 * len(seeds)
