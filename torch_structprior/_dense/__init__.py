"""Dense linear algebra, conjugate gradients, and the rules for rounding error."""
