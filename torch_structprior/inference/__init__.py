"""What users hold and call: the prior, the posterior, the evidence and completion."""

from .._plumbing import compat  # noqa: F401  # first, to import the dependencies quietly
from . import sums  # noqa: F401  # which gives every prior its `+`
