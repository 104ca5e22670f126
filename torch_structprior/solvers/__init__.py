"""A file for each solver, the problem that they share, and the rule that chooses among them."""
