"""Chebyshev interpolation on [−1, 1]."""

import numpy as np


def chebyshev_nodes(count: int) -> np.ndarray:
    """The zeros of the polynomial of degree `count`, from the largest down."""
    return np.cos(_angles(count))


def chebyshev_transform(count: int) -> np.ndarray:
    """The matrix from a function's values at those nodes to the coefficients of its series."""
    cosines = np.cos(np.outer(np.arange(count), _angles(count))) * 2 / count
    cosines[0] /= 2
    return cosines


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count
