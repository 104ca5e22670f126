"""Sparse matrices, their Cholesky factors, and sparse equations."""
