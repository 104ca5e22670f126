"""What users hold and call: the prior, the posterior, the evidence and completion."""
