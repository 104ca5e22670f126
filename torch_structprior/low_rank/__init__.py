"""Tied matrices of low rank: the nearest one to the data, and the Gaussian about it."""
