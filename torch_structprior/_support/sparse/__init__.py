"""Sparse matrices that carry gradients, and their Cholesky factors."""
