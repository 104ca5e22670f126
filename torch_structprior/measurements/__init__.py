"""What was measured: the design Φ, the values y, their noise, and summaries of them."""

from .._plumbing import compat  # noqa: F401  # first, to import the dependencies quietly
