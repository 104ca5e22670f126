"""What the tests of units share."""

import numpy as np

EXACT = ["auto", "cholesky", "qr", "dual"]


def numbers(tensor):
    return tensor.detach().double().numpy()


def given(mean, C, A, b):
    """`N(mean, C)` given the independent equations `A w = b`."""
    gain = C @ A.T @ np.linalg.inv(A @ C @ A.T)
    return mean + gain @ (b - A @ mean), C - gain @ A @ C
