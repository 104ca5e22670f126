"""What users hold and call: the prior, the posterior, the evidence and completion."""

from .._support import compat  # noqa: F401  # first, to import the dependencies quietly
